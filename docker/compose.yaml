# A server, two agents, and a player for each. docs/docker.md says how to run it.
name: flock

x-node: &node
  image: flock_slam
  pull_policy: never
  stop_grace_period: 10m # an agent delivers its keyframes, and the server optimises once more
  volumes:
    - ${FIRST:?set FIRST to the absolute path of a EuRoC folder}:/data/first:ro
    - ${SECOND:?set SECOND to the absolute path of a EuRoC folder}:/data/second:ro
    - ${OUT:-../out/docker}:/out

services:
  server:
    <<: *node
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        ROS_DISTRO: ${ROS_DISTRO:-jazzy}
    command: flock-slam server --out /out

  uav1:
    <<: *node
    depends_on: [server] # so that it stops before the server does
    ipc: shareable
    shm_size: 256m
    command: >-
      flock-slam agent --name uav1 --out /out
      --calibration /data/first/mav0/cam0/sensor.yaml
      --calibration /data/first/mav0/imu0/sensor.yaml
      --ros-args -p image_queue:=1000

  uav2:
    <<: *node
    depends_on: [server]
    ipc: shareable
    shm_size: 256m
    command: >-
      flock-slam agent --name uav2 --out /out
      --calibration /data/second/mav0/cam0/sensor.yaml
      --calibration /data/second/mav0/imu0/sensor.yaml
      --ros-args -p image_queue:=1000

  # A player stands for its UAV's drivers, so it shares that agent's network and memory.
  player1:
    <<: *node
    network_mode: service:uav1
    ipc: service:uav1
    command: flock-slam play /data/first --name uav1 --out /out --rate ${RATE:-1}

  player2:
    <<: *node
    network_mode: service:uav2
    ipc: service:uav2
    command: flock-slam play /data/second --name uav2 --out /out --rate ${RATE:-1}
