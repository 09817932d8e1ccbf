# This workflow passes actionlint, but it has not yet been run on GitHub.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  # The real recordings may not be redistributed, so the tests that need them are skipped.
  FLOCK_SLAM_DATA: none
  # These containers have no conda to install Gazebo with.
  FLOCK_SLAM_GAZEBO: none

jobs:
  test:
    name: Python ${{ matrix.python }}
    runs-on: ubuntu-24.04
    container:
      image: python:${{ matrix.python }}-bookworm
      options: --privileged # the link tests make network namespaces and a small disk
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.12"]
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  ros:
    name: ROS 2 ${{ matrix.distro }}
    runs-on: ubuntu-24.04
    container: ros:${{ matrix.distro }}-ros-base
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/flock_slam
      - name: Install as a user would
        run: |
          apt-get update
          apt-get install -y --no-install-recommends python3-venv
          # shellcheck disable=SC1090
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          src/flock_slam/install_ros.sh
          .flock_slam/bin/pip install --ignore-installed pytest pytest-xdist
      - name: Run the launch tests
        run: |
          source install/setup.bash && source .flock_slam/bin/activate
          python -c 'import launch_ros, ros2launch, flock_slam_msgs.msg'  # or the tests would skip
          cd src/flock_slam
          python -m pytest test/ros/test_launch.py test/ros/relative/test_launch.py
      - name: Fly a rendered team through the built package
        run: |
          source install/setup.bash
          flock-slam simulate demo --duration 10 --jpeg --out flights
          ros2 launch flock_slam replay.launch.py recordings:=flights/alpha,flights/bravo out:=result
          flock-slam eval result --json | python3 -c '
          import json, sys
          errors = [each["final"]["ate_m"] for each in json.load(sys.stdin)["agents"].values()]
          assert len(errors) == 2 and max(errors) < 0.1, errors'
