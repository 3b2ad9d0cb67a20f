"""Combinatorial interactions (duVerle et al. 2013): the path, and the discovery protocol."""
