"""Entry points that reproduce a paper. Run them from a checkout with `python -m`."""
