<?xml version="1.0"?>
<package format="3">
  <name>px4_msgs</name>
  <version>0.0.0</version>
  <description>The one type of px4_msgs that the tests need. It has no wheel.</description>
  <maintainer email="maintainers@flock-slam.invalid">The flock_slam authors</maintainer>
  <license>Apache-2.0</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <buildtool_depend>rosidl_default_generators</buildtool_depend>
  <member_of_group>rosidl_interface_packages</member_of_group>
  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
