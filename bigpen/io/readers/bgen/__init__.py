"""BGEN 1.1 to 1.3, as dosages of the second allele."""
