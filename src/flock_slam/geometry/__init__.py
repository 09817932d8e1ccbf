"""Lie groups, camera models, triangulation and alignment."""
