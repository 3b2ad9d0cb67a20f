"""One family per file: its loss and its facts, and the outcome that checks the user's columns."""
