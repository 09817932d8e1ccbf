# Two fireflies with the VI sensor of RotorS: its topics, rates, optics, gravity and noise.
seed: 5
format: ros1
rig: rotors
camera: {rate_hz: 30, tilt_deg: 6, exposure_s: 0, exposure_stops: 0}
imu: {rate_hz: 100, gravity_m_s2: 9.8, vibration_m_s2: 0}
topics:
  image: /{name}/vi_sensor/left/image_raw
  imu: /{name}/vi_sensor/imu
  truth: /{name}/vi_sensor/ground_truth/pose
world: {walls_m: 3.5, floor_m: 1.2, ceiling_m: 3.5}
flights:
  firefly1:
    rest_s: 2
    waypoints: [[0, -3, 1.2], [2.8, -2, 1.6], [3.6, 0, 1.4], [2.6, 2.2, 1.8], [0, 3, 1.5],
                [-2.7, 2.1, 1.3], [-3.6, 0, 1.7], [-2.6, -2.2, 1.5]]
  firefly2:
    rest_s: 2
    waypoints: [[0, 3.4, 1.2], [-3, 2.3, 1.8], [-3.9, 0, 2.0], [-2.8, -2.4, 1.7], [0, -3.3, 1.9],
                [2.9, -2.3, 2.1], [3.9, 0, 1.8], [2.8, 2.4, 2.0]]
