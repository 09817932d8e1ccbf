"""Odometry from a camera alone: right in shape, but of unknown scale."""
