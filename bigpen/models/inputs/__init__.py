"""Checking what users pass: the outcome, the covariates and the cells of the matrix."""
