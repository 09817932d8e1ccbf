cmake_minimum_required(VERSION 3.20)
project(px4_msgs)

include(../../../msg/cmake/ros_wheels.cmake)
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME} msg/VehicleOdometry.msg)
drop_missing_include_directories()
ament_package()
