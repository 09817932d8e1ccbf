cmake_minimum_required(VERSION 3.20)
project(flock_slam_msgs)

include(cmake/ros_wheels.cmake)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/Feedback.msg
  msg/Keyframe.msg
  msg/Status.msg
  srv/SaveMap.srv
)
drop_missing_include_directories()

ament_export_dependencies(rosidl_default_runtime)
ament_package()
