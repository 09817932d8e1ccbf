"""Recordings of depth cameras: TUM RGB-D, 7-Scenes and EuRoC folders, and bags."""
