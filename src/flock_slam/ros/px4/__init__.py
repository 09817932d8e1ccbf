"""The node that gives an agent's odometry to PX4, over uXRCE-DDS."""
