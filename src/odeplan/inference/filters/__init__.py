"""Integrating a system's process noise out of the density."""
