"""Losses, optimisers, the step, the loop and the named configs."""
