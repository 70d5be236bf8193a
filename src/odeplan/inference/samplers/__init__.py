"""Tuned Metropolis-Hastings on a density, its diagnostics, and sequential updates."""
