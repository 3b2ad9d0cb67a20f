"""The path loop and its solvers. Arrays in, arrays out, no labels."""
