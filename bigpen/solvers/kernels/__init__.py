"""The compiled working-set solver. Every function here is serial, cached and free of the GIL."""
