"""Running the chain block by block, in this process or on a dask cluster."""
