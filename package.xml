<?xml version="1.0"?>
<package format="3">
  <name>flock_slam</name>
  <version>0.1.0</version>
  <description>Collaborative visual-inertial SLAM: a team of UAVs builds one shared map.</description>
  <maintainer email="maintainers@flock-slam.invalid">The flock_slam authors</maintainer>
  <license>Apache-2.0</license>

  <!-- The Python libraries are in pyproject.toml: several have no system package. -->
  <exec_depend>builtin_interfaces</exec_depend>
  <exec_depend>diagnostic_msgs</exec_depend>
  <exec_depend>flock_slam_msgs</exec_depend>
  <exec_depend>geometry_msgs</exec_depend>
  <exec_depend>launch</exec_depend>
  <exec_depend>launch_ros</exec_depend>
  <exec_depend>nav_msgs</exec_depend>
  <exec_depend>rcl_interfaces</exec_depend>
  <exec_depend>rclpy</exec_depend>
  <exec_depend>rosgraph_msgs</exec_depend>
  <exec_depend>sensor_msgs</exec_depend>
  <exec_depend>std_msgs</exec_depend>
  <exec_depend>std_srvs</exec_depend>
  <exec_depend>tf2_msgs</exec_depend>
  <exec_depend>trajectory_msgs</exec_depend>
  <exec_depend>visualization_msgs</exec_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
