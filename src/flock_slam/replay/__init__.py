"""The runner that flies recordings through agents and a server, with no ROS."""
