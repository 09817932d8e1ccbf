# Two UAVs with a camera at each end start 5 m apart, and pass in opposite directions. Their forward
# cameras see opposite ends of the hall, but what one sees ahead, the other sees behind it.
seed: 11
rig: front_rear
cameras: 2
camera: {tilt_deg: 0}
world: {walls_m: 3.5, floor_m: 1.8, ceiling_m: 2.5}
flights:
  east:
    speed_m_s: 0.8
    waypoints: [[-2.5, -0.4, 2.0, 0], [-0.5, -0.7, 2.3, 5], [1.5, -0.3, 1.9, -5], [3.5, -0.7, 2.2, 5],
                [5.5, -0.4, 2.0, 0]]
  west:
    speed_m_s: 0.8
    waypoints: [[2.5, 0.4, 2.2, 180], [0.5, 0.7, 1.9, 185], [-1.5, 0.3, 2.3, 175], [-3.5, 0.7, 2.0, 185],
                [-5.5, 0.4, 2.2, 180]]
