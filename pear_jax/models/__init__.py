"""A module or folder per model family, each beside its frozen config."""
