# A car with KITTI's stereo pair drives the real route of its sequence 07, 695 m back to its start.
seed: 12
rig: kitti
cameras: 2
camera: {rate_hz: 10, exposure_s: 0.001}
imu: {rate_hz: 100, vibration_m_s2: 0.1}
world: {street: true, floor_m: 1.65}
flights:
  car: {recorded: "07"}
