"""The labelled matrix, groups, sample tables, options and errors."""
