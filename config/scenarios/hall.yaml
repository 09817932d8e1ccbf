# A machine hall around the five EuRoC MH flights: their real motion and IMU, rendered images.
seed: 1
world: {walls_m: 3.0, floor_m: 0.5, ceiling_m: 4.0, clutter: 1.3, clearance_m: 0.6}
imu: {gyro_bias_rad_s: 0.045, accel_bias_m_s2: 0.08, vibration_m_s2: 0.75}  # where none is recorded
flights:
  MH_01: {recorded: MH_01}
  MH_02: {recorded: MH_02}
  MH_03: {recorded: MH_03}
  MH_04: {recorded: MH_04}
  MH_05: {recorded: MH_05}
