cmake_minimum_required(VERSION 3.20)
project(tf2_msgs)

include(../../../msg/cmake/ros_wheels.cmake)
find_package(ament_cmake REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(rosidl_default_generators REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME} msg/TFMessage.msg DEPENDENCIES geometry_msgs)
drop_missing_include_directories()
ament_package()
