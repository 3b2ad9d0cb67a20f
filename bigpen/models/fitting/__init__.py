"""What the methods with a path share: settings, folds, checkpoints and the path itself."""
