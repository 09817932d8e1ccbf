"""Fusion of odometry with ranges between radios."""
