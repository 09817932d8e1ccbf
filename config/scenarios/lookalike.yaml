# Two booths, 14 m apart, that are alike to the last mark. Each UAV first passes a different one,
# and only later do they fly the same aisle. Merging at the booths is wrong by 14 m.
seed: 4
world:
  walls_m: 3.5
  floor_m: 1.3
  ceiling_m: 4.0
  twins: [[-7, 4, 90], [7, 4, 90]]  # x, y and the direction in which one looks into it
flights:
  west:
    waypoints: [[-11, 0, 1.5, 70], [-9, 0.6, 1.3, 80], [-7, 1, 1.6, 90], [-5, 0.5, 1.4, 90],
                [-2.5, -0.5, 1.6, 20], [-0.3, -2.5, 1.4, -70], [0, -5.5, 1.7, -90],
                [0.3, -8.5, 1.5, -100], [-1.5, -11, 1.6, -150]]
  east:
    waypoints: [[11, 0, 1.6, 110], [9, 0.5, 1.4, 100], [7, 0.9, 1.5, 90], [5, 0.6, 1.7, 90],
                [2.5, -0.5, 1.8, 160], [0.7, -2.3, 2.0, 250], [0.4, -5.5, 2.1, 270],
                [0.6, -8.5, 1.9, 260], [-1, -11.3, 2.0, 210]]
