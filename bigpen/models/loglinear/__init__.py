"""Sparse log-linear models (Dahinden et al. 2007)."""
