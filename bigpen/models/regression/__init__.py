"""The latent overlapping group lasso (Ko et al. 2021), and stability selection."""
