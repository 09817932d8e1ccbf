"""Rendered worlds, and flights through them with images, IMU and truth."""
