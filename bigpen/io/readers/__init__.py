"""One module for each format of matrix, and the registry that chooses among them."""
