"""What users pass: its types, data frames, gene IDs, and what a call decided about it."""
