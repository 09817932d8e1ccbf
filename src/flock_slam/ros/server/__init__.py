"""The server node."""
