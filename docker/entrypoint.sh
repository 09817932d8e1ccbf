#!/bin/bash
# Runs a command with ROS and the workspace in reach.
# shellcheck disable=SC1091
set -e
source "$(dirname "$0")/install/setup.bash"
exec "$@"
