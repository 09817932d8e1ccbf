# Three UAVs start in different parts of a hall. Each flies into what another has seen, and
# `alpha` comes round to its own start.
seed: 1
world: {walls_m: 3.5, floor_m: 1.2, ceiling_m: 3.5}
flights:
  alpha:
    speed_m_s: 1.25
    waypoints: [[0, -3, 1.4], [2.6, -2.1, 1.7], [3.4, 0, 1.5], [2.5, 2.2, 1.9], [0, 3, 1.6],
                [-2.6, 2.1, 1.3], [-3.4, 0, 1.7], [-2.5, -2.2, 1.5], [0, -3.1, 1.6],
                [2.5, -2.2, 1.5], [3.3, 0, 1.7]]
  bravo:
    speed_m_s: 1.1
    waypoints: [[8, -2.5, 2.0], [5.8, -1.8, 1.7], [4, 0, 2.1], [2.7, 2.4, 2.2], [0, 3.4, 1.9],
                [-2.8, 2.4, 2.1], [-3.8, 0, 1.8], [-3, -2.3, 2.1]]
  charlie:
    speed_m_s: 1.1
    waypoints: [[-8, 3, 1.3], [-5.8, 2, 1.6], [-3.9, 0, 1.2], [-2.4, -2, 1.1], [0, -2.6, 1.3],
                [2.3, -1.8, 1.1], [3, 0.2, 1.3], [2, 2.1, 1.2]]
