#!/bin/bash
# Runs a command with ROS, the workspace and its Python libraries in reach.
# shellcheck disable=SC1091
set -e
workspace=$(dirname "$0")
source "$workspace/install/setup.bash"
source "$workspace/venv/bin/activate"
exec "$@"
