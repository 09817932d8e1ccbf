# Three UAVs start in different parts of a hall. `bravo` and `charlie` each meet `alpha`'s route,
# and `alpha` goes on alone, round to its own start.
seed: 1
world: {walls_m: 3.0, floor_m: 1.2, ceiling_m: 3.5}
flights:
  alpha:
    speed_m_s: 1.25
    waypoints: [[0, -3.3, 1.4], [2.9, -2.3, 1.7], [3.9, 0, 1.5], [2.8, 2.4, 1.9], [0, 3.3, 1.6],
                [-2.9, 2.3, 1.3], [-3.9, 0, 1.7], [-2.8, -2.4, 1.5], [0, -3.4, 1.6],
                [2.8, -2.4, 1.5], [3.8, 0, 1.7]]
  bravo:
    speed_m_s: 1.1
    waypoints: [[10, -5, 2.0], [7.5, -4.6, 1.7], [5.2, -2.8, 2.1], [4.4, 0, 2.2], [3.4, 2.5, 1.9],
                [3.8, 5, 2.1], [6.2, 6, 1.8], [8.5, 4.8, 2.1]]
  charlie:
    speed_m_s: 1.1
    waypoints: [[9, 1, 1.3], [7, 2.6, 1.6], [4.2, 3, 1.2], [1.5, 3.5, 1.1], [-1.2, 3.7, 1.3],
                [-3.6, 4.6, 1.1], [-4.6, 6.6, 1.4], [-3.4, 8.4, 1.2]]
