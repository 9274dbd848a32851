"""Variables, units and times; the store, its statistics, forcings and the loader."""
