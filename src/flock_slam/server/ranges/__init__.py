"""Ranges as a source of factors and merges for the server's maps."""
