"""One penalty per file, as a function of a group's norm."""
