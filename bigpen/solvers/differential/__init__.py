"""Joint normalization and differential expression, from sums over genes."""
