"""Principal components, and the projection of other samples onto them."""
