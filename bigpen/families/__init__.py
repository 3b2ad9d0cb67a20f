"""One loss per file, as a function of the linear predictor alone."""
