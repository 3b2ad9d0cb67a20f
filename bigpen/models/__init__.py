"""The methods: each checks its input, calls a solver and labels the result."""
