"""bigpen's own Zarr formats: the matrix store, and saved results."""
