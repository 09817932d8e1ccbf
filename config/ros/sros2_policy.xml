<?xml version="1.0" encoding="UTF-8"?>
<!-- SROS 2 permissions for the ground station and one UAV. All nodes of a machine share its enclave.
     For each further UAV, copy the second enclave, and the line for uav1 in the first. -->
<policy version="0.2.0">
  <enclaves>
    <enclave path="/flock">
      <profiles>
        <profile ns="/flock" node="server">
          <topics publish="ALLOW" subscribe="ALLOW">
            <topic>/flock/*</topic>
            <topic>/clock</topic>
            <topic>/diagnostics</topic>
            <topic>/parameter_events</topic>
            <topic>/rosout</topic>
          </topics>
          <services reply="ALLOW" request="ALLOW">
            <service>/flock/*</service>
          </services>
        </profile>
        <!-- RViz, rqt and the ros2 command watch the UAVs, and publish nothing to them. -->
        <profile ns="/" node="rviz">
          <topics subscribe="ALLOW">
            <topic>/uav1/*</topic>
            <topic>/agent0/mesh</topic>
            <topic>/tf</topic>
            <topic>/tf_static</topic>
          </topics>
          <topics publish="ALLOW">
            <topic>/clicked_point</topic>
            <topic>/goal_pose</topic>
            <topic>/initialpose</topic>
          </topics>
          <services reply="ALLOW">
            <service>/rviz*</service>
            <service>/transform_listener_impl*</service>
            <service>/rqt*</service>
            <service>/_ros2cli*</service>
            <service>/launch_ros*</service>
          </services>
        </profile>
      </profiles>
    </enclave>
    <enclave path="/uav1">
      <profiles>
        <!-- Also its drivers, its mesher and its PX4 node, all in its namespace. -->
        <profile ns="/uav1" node="agent">
          <topics publish="ALLOW" subscribe="ALLOW">
            <topic>/uav1/*</topic>
            <topic>/parameter_events</topic>
            <topic>/tf</topic>
            <topic>/tf_static</topic>
          </topics>
          <topics publish="ALLOW">
            <topic>/flock/keyframes</topic>
            <topic>/flock/rig_keyframes</topic>
            <topic>/flock/images</topic>
            <topic>/flock/sub_volumes</topic>
            <topic>/flock/status</topic>
            <topic>/flock/ranges</topic>
            <topic>/flock/poses</topic>
            <topic>/flock/relative/uav1/*</topic>
            <topic>/flock/stereo/uav1/*</topic>
            <topic>/diagnostics</topic>
            <topic>/rosout</topic>
          </topics>
          <topics subscribe="ALLOW">
            <topic>/flock/feedback/uav1</topic>
            <topic>/flock/correction/uav1</topic>
            <topic>/flock/receipts/uav1</topic>
            <topic>/flock/relative/*</topic>
            <topic>/flock/stereo/*</topic>
            <topic>/clock</topic>
          </topics>
          <services reply="ALLOW" request="ALLOW">
            <service>/uav1/*</service>
          </services>
        </profile>
        <!-- MAVROS under its default names, and the throttle before it. With several UAVs, move
             MAVROS into each one's namespace, and give each autopilot its own system id and uas. -->
        <profile ns="/" node="mavros">
          <topics publish="ALLOW" subscribe="ALLOW">
            <topic>/mavros/*</topic>
            <topic>/uas1/*</topic>
            <topic>/move_base_simple/goal</topic>
          </topics>
          <services reply="ALLOW" request="ALLOW">
            <service>/mavros*</service>
          </services>
          <services reply="ALLOW">
            <service>/throttle*</service>
            <service>/transform_listener_impl*</service>
            <service>/_ros2cli*</service>
            <service>/launch_ros*</service>
          </services>
        </profile>
      </profiles>
    </enclave>
  </enclaves>
</policy>
