# Two UAVs that face opposite ends of a hall, and so share no view. Only UWB ranges tie them.
seed: 5
world: {walls_m: 3.0, floor_m: 1.2, ceiling_m: 3.0}
ranges:
  anchors: {mast: [0, 3, 3.5]}
  lever: [0.1, 0, 0.05]
flights:
  east:
    speed_m_s: 1.1
    waypoints: [[3, -3, 1.0, 0], [5.5, -2, 2.4, -15], [6, 1, 1.2, 10], [4.5, 3, 2.6, 20],
                [2.5, 1.5, 1.4, 0], [3.5, -1, 2.8, -10], [6, -3, 1.5, -20]]
  west:
    speed_m_s: 1.1
    waypoints: [[-6, -2, 2.4, 180], [-3.5, -3, 1.2, 195], [-2.5, 0, 1.0, 180], [-5, 1, 2.7, 170],
                [-6, 3, 1.6, 160], [-3, 3, 1.1, 175], [-4, -1, 2.6, 190]]
