"""The standardized columns of a working set, held where their products are computed."""
