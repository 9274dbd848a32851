"""Models trained to the end on a simulated Earth: `python -m experiments.earth`."""
