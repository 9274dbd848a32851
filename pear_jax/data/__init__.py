"""Variables, readers, the store, statistics, forcings, the loader and the simulator."""
