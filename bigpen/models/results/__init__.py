"""What the methods' results share: summaries, predictions and scores."""
