"""The reductions: each is one pass over the blocks of the matrix."""
