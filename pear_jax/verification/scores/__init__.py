"""Scores from sums over forecasts, and their confidence intervals."""
