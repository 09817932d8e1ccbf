# The cameras and the IMU of RotorS's VI sensor, in Kalibr's form.
cam0:
  camera_model: pinhole
  resolution: [752, 480]
  intrinsics: [448.0994, 448.0994, 375.5, 239.5]  # 80 degrees across
  distortion_model: radtan
  distortion_coeffs: [0.0, 0.0, 0.0, 0.0]
  # To the optical frame, which is not the frame that the images' frame_id names.
  T_cam_imu:
    - [0.0, -1.0, 0.0, 0.055]
    - [0.0, 0.0, -1.0, -0.0048]
    - [1.0, 0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0, 1.0]
cam1:  # the right one, for cameras:=2
  camera_model: pinhole
  resolution: [752, 480]
  intrinsics: [448.0994, 448.0994, 375.5, 239.5]
  distortion_model: radtan
  distortion_coeffs: [0.0, 0.0, 0.0, 0.0]
  T_cam_imu:
    - [0.0, -1.0, 0.0, -0.055]
    - [0.0, 0.0, -1.0, -0.0048]
    - [1.0, 0.0, 0.0, 0.0]
    - [0.0, 0.0, 0.0, 1.0]
imu0:
  gyroscope_noise_density: 3.394e-4
  gyroscope_random_walk: 3.8785e-5
  accelerometer_noise_density: 4.0e-3
  accelerometer_random_walk: 6.0e-3
