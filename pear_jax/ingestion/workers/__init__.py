"""Working on many pieces at once: in threads, in processes, or on a Dask cluster."""
