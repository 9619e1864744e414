"""The settings of a case, and reading and checking its files."""
