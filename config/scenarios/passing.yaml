# Two UAVs with a camera at each end pass in opposite directions. What one sees ahead, the other
# sees behind it, so only the rear cameras show them the same views.
seed: 11
rig: front_rear
cameras: 2
camera: {tilt_deg: 0}
world: {walls_m: 3.0, floor_m: 1.2, ceiling_m: 2.5}
flights:
  east:
    speed_m_s: 1.2
    waypoints: [[0, -0.4, 1.4], [4, -0.7, 1.7], [8, -0.3, 1.3], [12, -0.7, 1.6], [16, -0.4, 1.4]]
  west:
    speed_m_s: 1.2
    waypoints: [[16, 0.4, 1.6], [12, 0.7, 1.3], [8, 0.3, 1.7], [4, 0.7, 1.4], [0, 0.4, 1.6]]
