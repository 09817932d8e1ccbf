# ros_gz_bridge settings that put two Gazebo multicopters on RotorS's topics.
# In each model, set the <topic> of the camera and of the IMU to the gz_topic_name given here.

- ros_topic_name: /clock
  gz_topic_name: /clock
  ros_type_name: rosgraph_msgs/msg/Clock
  gz_type_name: gz.msgs.Clock
  direction: GZ_TO_ROS

- ros_topic_name: /firefly1/vi_sensor/left/image_raw
  gz_topic_name: /firefly1/camera/image
  ros_type_name: sensor_msgs/msg/Image
  gz_type_name: gz.msgs.Image
  direction: GZ_TO_ROS
- ros_topic_name: /firefly1/vi_sensor/left/camera_info
  gz_topic_name: /firefly1/camera/camera_info
  ros_type_name: sensor_msgs/msg/CameraInfo
  gz_type_name: gz.msgs.CameraInfo
  direction: GZ_TO_ROS
- ros_topic_name: /firefly1/vi_sensor/imu
  gz_topic_name: /firefly1/imu
  ros_type_name: sensor_msgs/msg/Imu
  gz_type_name: gz.msgs.IMU
  direction: GZ_TO_ROS
  publisher_queue: 200
- ros_topic_name: /firefly1/cmd_vel
  gz_topic_name: /firefly1/gazebo/command/twist
  ros_type_name: geometry_msgs/msg/Twist
  gz_type_name: gz.msgs.Twist
  direction: ROS_TO_GZ

- ros_topic_name: /firefly2/vi_sensor/left/image_raw
  gz_topic_name: /firefly2/camera/image
  ros_type_name: sensor_msgs/msg/Image
  gz_type_name: gz.msgs.Image
  direction: GZ_TO_ROS
- ros_topic_name: /firefly2/vi_sensor/left/camera_info
  gz_topic_name: /firefly2/camera/camera_info
  ros_type_name: sensor_msgs/msg/CameraInfo
  gz_type_name: gz.msgs.CameraInfo
  direction: GZ_TO_ROS
- ros_topic_name: /firefly2/vi_sensor/imu
  gz_topic_name: /firefly2/imu
  ros_type_name: sensor_msgs/msg/Imu
  gz_type_name: gz.msgs.IMU
  direction: GZ_TO_ROS
  publisher_queue: 200
- ros_topic_name: /firefly2/cmd_vel
  gz_topic_name: /firefly2/gazebo/command/twist
  ros_type_name: geometry_msgs/msg/Twist
  gz_type_name: gz.msgs.Twist
  direction: ROS_TO_GZ
