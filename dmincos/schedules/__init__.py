"""The dask graphs: where and in what order the blocks are worked on."""
