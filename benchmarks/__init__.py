"""Speed and memory measurements. Run them from a checkout with `python -m`."""
