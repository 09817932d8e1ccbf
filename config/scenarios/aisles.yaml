# Two aisles, 30 m long and 9 m apart, whose racks are alike to the last mark. Only the floor and the
# hall above and beyond differ. Each UAV flies a different one, so any merge is wrong by 9 m.
seed: 6
world:
  walls_m: 3.0
  floor_m: 1.3
  ceiling_m: 3.5
  aisles: [[0, 4.5, 0], [0, -4.5, 0]]  # x and y of the entrance, and the direction
flights:
  north:
    speed_m_s: 1.5
    waypoints: [[0, 4.5, 1.5], [7, 4.8, 1.3], [14, 4.3, 1.7], [21, 4.7, 1.4], [28, 4.5, 1.6]]
  south:
    speed_m_s: 1.5
    waypoints: [[0, -4.4, 1.4], [7, -4.7, 1.7], [14, -4.3, 1.4], [21, -4.6, 1.7], [28, -4.5, 1.5]]
