"""Judging a plan on fresh draws, and searching for one that passes at a stated risk."""
