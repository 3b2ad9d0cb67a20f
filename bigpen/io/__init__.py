"""One reader per file format, and the Zarr store."""
