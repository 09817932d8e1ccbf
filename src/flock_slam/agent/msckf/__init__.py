"""Visual-inertial odometry: a multi-state constraint Kalman filter and its initialiser."""
