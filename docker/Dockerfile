# From the repository's top: docker build -f docker/Dockerfile -t flock_slam .
FROM ros:jazzy-ros-base

SHELL ["/bin/bash", "-o", "pipefail", "-c"]

# Ubuntu keeps only the newest version of a package, so a pinned one would soon fail to build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/flock
COPY . src/flock_slam

RUN python3 -m venv --system-site-packages venv \
    && venv/bin/pip install --no-cache-dir ./src/flock_slam

# hadolint ignore=SC1091
RUN source /opt/ros/jazzy/setup.bash \
    && colcon build --base-paths src/flock_slam src/flock_slam/msg \
    && rm -rf build log

COPY --chmod=755 docker/entrypoint.sh entrypoint.sh

# Compile the agent's kernels now, so that no container has to.
RUN ./entrypoint.sh python3 -c "from flock_slam.agent.warm_up import warm_up; warm_up()"

ENTRYPOINT ["/opt/flock/entrypoint.sh"]
CMD ["flock-slam", "--help"]
