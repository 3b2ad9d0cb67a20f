"""The lasso over all conjunctions of binary items, which are never listed."""
