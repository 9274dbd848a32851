"""Scores, baselines and diagnostics, as xarray in and out."""
