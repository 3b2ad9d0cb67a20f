"""Judging a fitted model on another cohort."""
