"""What is kept on disk: the map file, and an agent's backlog."""
