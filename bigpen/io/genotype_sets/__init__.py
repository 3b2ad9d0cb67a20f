"""Genotypes that come as several sets of files, such as one for each chromosome."""
