# The config_file of realsense2_camera's rs_launch.py, to go with realsense_d435i.yaml.
enable_infra1: true
enable_infra2: true
depth_module.infra_profile: 848x480x30
depth_module.depth_profile: 848x480x30
depth_module.emitter_enabled: 0  # the projector's dots move with the camera, and mislead tracking
enable_depth: false
enable_color: false
enable_gyro: true
enable_accel: true
gyro_fps: 200
unite_imu_method: 2  # one topic, with the acceleration interpolated to the gyro's stamps
publish_tf: true
