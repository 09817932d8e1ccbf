"""Checks of a recording against itself and its calibration."""
