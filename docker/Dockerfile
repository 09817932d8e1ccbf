# From the repository's top: docker build -f docker/Dockerfile -t flock_slam .
# The release must be that of every other machine and container: --build-arg ROS_DISTRO=humble
ARG ROS_DISTRO=jazzy
FROM ros:${ROS_DISTRO}-ros-base

SHELL ["/bin/bash", "-o", "pipefail", "-c"]

# Ubuntu keeps only the newest version of a package, so a pinned one would soon fail to build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/flock
COPY . src/flock_slam

# The base image sets ROS_DISTRO. This also compiles the kernels, so that no container has to.
# hadolint ignore=SC1090,SC1091
RUN source "/opt/ros/$ROS_DISTRO/setup.bash" \
    && PIP_NO_CACHE_DIR=1 src/flock_slam/install_ros.sh \
    && rm -rf build log

COPY --chmod=755 docker/entrypoint.sh entrypoint.sh

ENTRYPOINT ["/opt/flock/entrypoint.sh"]
CMD ["flock-slam", "--help"]
