"""One predictor interface, its rollout, and forecast files."""
