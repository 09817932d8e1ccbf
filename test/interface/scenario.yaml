# Two short flights along one wall, with every sensor that adds to a result.
seed: 4
world: {walls_m: 2.5, floor_m: 1.2, ceiling_m: 2.0}
camera: {rate_hz: 10}
depth: {rate_hz: 1}
ranges:
  anchors: {north: [0, 2, 0.5], east: [4, 0, 3], south: [1, -2, 2.5], west: [-2, 0, 0.3]}
flights:
  alpha:
    speed_m_s: 0.6
    waypoints: [[0, 0, 1.4, 75], [1.2, -0.4, 1.7, 80], [2.4, 0.2, 1.3, 85], [3.2, 0, 1.6, 90]]
  bravo:
    speed_m_s: 0.6
    waypoints: [[0.2, 0.2, 1.5, 80], [1.2, -0.1, 1.2, 75], [2.3, 0.3, 1.6, 80], [3.1, 0, 1.3, 85]]
