"""Collaborative visual-inertial SLAM."""

__version__ = "0.1.0"
