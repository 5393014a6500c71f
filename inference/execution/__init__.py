"""Where work is done: in other processes, on a Dask cluster, or from a saved journal."""
