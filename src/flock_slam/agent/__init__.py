"""What runs on a robot: odometry, keyframes and localisation in the shared map."""
