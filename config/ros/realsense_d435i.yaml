# An agent on a RealSense D435i's infrared pair and IMU, calibrated by the driver's CameraInfo and
# /tf_static. Name the camera after the UAV, so that its topics and its frames are that UAV's alone:
#
#   ros2 launch realsense2_camera rs_launch.py camera_namespace:=/ camera_name:=uav1 \
#       config_file:=realsense_d435i_driver.yaml
#   ros2 launch flock_slam agent.launch.py namespace:=uav1 params:=realsense_d435i.yaml
/**:
  ros__parameters:
    cameras: 2
    image_topic: infra1/image_rect_raw,infra2/image_rect_raw
    imu_topic: imu
    # The IMU's axes are optical ones: x right, y down, z ahead. This is for a camera that is level
    # and looks ahead, and puts base_link at the IMU.
    base_from_imu: [0.0, 0.0, 0.0, -0.5, 0.5, -0.5, 0.5]
    # Read only with depth:=true, for which the driver needs enable_depth.
    depth_topic: depth/image_rect_raw
