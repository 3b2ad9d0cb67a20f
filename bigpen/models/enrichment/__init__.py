"""The gene sets that a signature is enriched in."""
