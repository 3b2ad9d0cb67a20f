"""Delimited text: its encodings, dialects and layouts, read and written."""
