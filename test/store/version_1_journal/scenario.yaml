# map.flock is what a server of 0.1.0 left of this flight without closing the file: four keyframes
# are in the arrays, and the rest, with range reports, in the journal. It is never made again.
seed: 4
world: {walls_m: 2.5, floor_m: 1.2, ceiling_m: 2.0}
ranges:
  anchors: {mast: [0, 2, 2.5]}
flights:
  alpha:
    speed_m_s: 0.5
    waypoints: [[0, 0, 1.4, 75], [1.2, -0.4, 1.7, 80], [2.4, 0.2, 1.3, 85], [3.0, 0, 1.6, 90]]
