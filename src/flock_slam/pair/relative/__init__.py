"""The pose of one UAV's camera in another's, from what both see and from their odometry."""
