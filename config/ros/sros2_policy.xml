<?xml version="1.0" encoding="UTF-8"?>
<!-- SROS 2 permissions for the server and one UAV. Copy the second enclave for each further UAV. -->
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
      </profiles>
    </enclave>
    <enclave path="/uav1">
      <profiles>
        <profile ns="/uav1" node="agent">
          <topics publish="ALLOW" subscribe="ALLOW">
            <topic>/uav1/*</topic>
            <topic>/parameter_events</topic>
          </topics>
          <topics publish="ALLOW">
            <topic>/flock/keyframes</topic>
            <topic>/flock/images</topic>
            <topic>/flock/status</topic>
            <topic>/flock/ranges</topic>
            <topic>/diagnostics</topic>
            <topic>/rosout</topic>
            <topic>/tf</topic>
          </topics>
          <topics subscribe="ALLOW">
            <topic>/flock/feedback/uav1</topic>
            <topic>/flock/correction/uav1</topic>
            <topic>/clock</topic>
          </topics>
          <services reply="ALLOW" request="ALLOW">
            <service>/uav1/*</service>
          </services>
        </profile>
      </profiles>
    </enclave>
  </enclaves>
</policy>
