"""Pose-graph correction and global bundle adjustment, on snapshots of a map."""
