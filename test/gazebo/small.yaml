# A short flight with small images, since Gazebo renders in software here.
seed: 3
climb_m_s: 1.0
sensor: {width: 376, camera_hz: 15}
world: {walls_m: 2.2, ceiling_m: 1.5}
vehicles:
  red:
    start: [0, 0, 0]
    waypoints: [[1.0, 0.2, 1.0], [2.0, -0.2, 1.2], [3.0, 0.0, 1.0]]
    goals: [[3.8, 0.6, 1.1]]
  blue:
    start: [-1.2, -1.2, 40]
    waypoints: [[-0.3, -0.4, 1.5], [0.8, -0.2, 1.7], [1.8, -0.3, 1.5]]
    goals: [[2.6, -0.6, 1.4, 20]]
