"""The only place that builds Dask graphs: reductions over the blocks of a matrix."""
