# A room around the three EuRoC V1 flights: their real motion and IMU, rendered images.
seed: 2
world: {walls_m: 1.7, floor_m: 0.8, ceiling_m: 1.4, clutter: 0.6, clearance_m: 0.5}
flights:
  V1_01: {recorded: V1_01}
  V1_02: {recorded: V1_02}
  V1_03: {recorded: V1_03}
