# A team for `ros2 launch flock_slam team.launch.py team:=team.yaml`. Copy it beside your calibration.
# The keys are the nodes' parameters. Paths are relative to this file, and {name} is an agent's name.

server:
  out: out/team
  server.feedback_hz: 2
  # web: 8080  # the live page

defaults:  # for every agent
  calibration: ["{name}/camchain-imucam.yaml", "{name}/imu.yaml"]
  image_topic: camera/image_raw  # with no leading slash, it is in the agent's namespace
  imu_topic: imu/data
  # cameras: 2  # stereo; or depth: true
  # mesh: true  # send sub-volumes, for the team's mesh
  # px4: true  # give the odometry to each UAV's PX4
  out: out/team

agents:
  uav1:
  uav2:
    image_topic: camera/image_raw/compressed
    agent.corners: 120
