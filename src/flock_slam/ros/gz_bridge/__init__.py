"""A bridge between Gazebo and ROS 2, for where ros_gz_bridge is not installed."""
