# Two UAVs with time-of-flight cameras pass the same cluttered wall, from opposite ends.
seed: 3
world: {walls_m: 1.5, floor_m: 0.9, ceiling_m: 1.5, clutter: 5.0, clearance_m: 0.6}
camera: {tilt_deg: 12}
depth: {}
flights:
  east:
    speed_m_s: 0.5
    rest_s: 1
    waypoints: [[0, -1.4, 1.0, 100], [0.8, -0.2, 1.3, 75], [2, 0, 0.9, 100], [3, -1.2, 1.3, 80],
                [4, 0, 1.0, 105], [2.6, -0.1, 1.4, 115], [1.4, -1.3, 1.0, 85]]
  west:
    speed_m_s: 0.5
    rest_s: 1
    waypoints: [[4.2, -1.4, 1.2, 85], [3.4, -0.1, 0.9, 105], [2.2, -1.0, 1.4, 80],
                [1, 0, 1.0, 100], [0, -0.9, 1.3, 75], [1.4, -0.2, 1.4, 70], [2.8, -1.4, 1.0, 95]]
