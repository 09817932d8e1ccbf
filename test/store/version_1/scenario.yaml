# map.flock is alpha's map, continued by bravo, both with settings.yaml. It stands for every
# version-1 file, so it is never made again.
seed: 4
world: {walls_m: 2.5, floor_m: 1.2, ceiling_m: 2.0}
flights:
  alpha:
    speed_m_s: 0.5
    waypoints: [[0, 0, 1.4, 75], [1.2, -0.4, 1.7, 80], [2.4, 0.2, 1.3, 85], [3.6, 0, 1.6, 90]]
  bravo:
    speed_m_s: 0.6
    waypoints: [[0.2, 0.2, 1.5, 80], [1.2, -0.1, 1.2, 75], [2.3, 0.3, 1.6, 80]]
