"""Flights in Gazebo: the world, the multicopter, and the connection to the simulator."""
