"""Recordings and the files around them: EuRoC folders, bags, calibration, trajectories."""
