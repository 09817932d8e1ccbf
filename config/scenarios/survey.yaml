# Three UAVs over one strip of floor, one of them 2.5 times as high. Set camera.tilt_deg to compare
# cameras: the world stays the same.
seed: 8
camera: {tilt_deg: 45}
world: {walls_m: 4.0, floor_m: 1.9, ceiling_m: 1.5, clutter: 0.6}
flights:
  low:
    speed_m_s: 1.1
    waypoints: [[0, 0, 2.0, 0], [3, 0.5, 2.2, 5], [6, -0.4, 1.9, -5], [9, 0.4, 2.2, 5], [12, 0, 2.0, 0]]
  beside:
    speed_m_s: 1.1
    waypoints: [[0, 0.6, 2.1, 10], [3, 0, 1.9, 0], [6, 0.8, 2.2, 10], [9, 0, 1.9, 0], [12, 0.6, 2.1, 10]]
  high:
    speed_m_s: 1.1
    waypoints: [[0, 0, 5.0, 0], [3, -0.6, 5.2, 5], [6, 0.4, 4.8, -5], [9, -0.5, 5.2, 5], [12, 0, 5.0, 0]]
