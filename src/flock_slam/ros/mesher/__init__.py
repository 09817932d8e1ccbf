"""The mesher node."""
