"""Penalized log-linear models of contingency tables, without their design matrix."""
