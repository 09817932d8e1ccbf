# Three vehicles enter one aisle of racks from the open floor before it, one behind the other, and
# leave it at the far end. Points are in the world's frame, in metres, and the floor is at z = 0.
seed: 2
world: {walls_m: 3.0, ceiling_m: 2.5, clutter: 0.6, aisles: [[0, 0, 0]], aisle_m: 6}
vehicles:
  firefly1:
    start: [-2, 0, 0]
    waypoints: [[0, 0, 1.0], [2, 0.2, 1.2], [4, -0.2, 0.9], [6.5, 0, 1.2]]
    goals: [[9, 1.5, 1.2]]
  firefly2:
    start: [-4.5, 2, -35]
    waypoints: [[-2, 0.3, 1.6], [0, 0, 1.7], [2, -0.2, 1.5], [4, 0.2, 1.8], [6.5, 0, 1.6]]
    goals: [[8.5, -1.5, 1.5]]
  firefly3:
    start: [-6, -2.5, 35]
    waypoints: [[-4, -1.2, 2.2], [-2, -0.2, 2.3], [0, 0, 2.1], [2, 0.2, 2.3], [4, -0.2, 2.1]]
    goals: [[6, 0, 2.2, 0]]
