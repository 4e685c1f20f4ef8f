"""Where work runs: this machine's threads, or a Dask cluster."""
