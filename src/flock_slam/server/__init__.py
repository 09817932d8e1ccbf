"""What runs on the ground: the shared maps and their optimisation."""
