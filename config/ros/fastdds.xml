<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS on a lossy link. Agent, mesher and server load this unless given another profile. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <participant profile_name="flock_slam" is_default_profile="true">
    <rtps>
      <!-- One datagram, one packet. DDS then resends a lost piece, where IP would lose the whole. -->
      <propertiesPolicy>
        <properties>
          <property>
            <name>fastdds.max_message_size</name>
            <value>1400</value>
          </property>
        </properties>
      </propertiesPolicy>
    </rtps>
  </participant>
</profiles>
