"""Reading groups of features: gene sets, networks and array manifests."""
