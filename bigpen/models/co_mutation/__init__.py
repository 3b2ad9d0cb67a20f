"""How often both genes of a pair are mutated in one patient."""
