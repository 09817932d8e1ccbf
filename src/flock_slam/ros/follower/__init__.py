"""A waypoint follower that closes the loop on an agent's odometry."""
