"""Kinship from genotypes, and the families that follow from it."""
