"""Joint normalization and differential expression (Liu et al.)."""
