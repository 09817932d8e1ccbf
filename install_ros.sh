#!/usr/bin/env bash
# Installs flock_slam in the ROS 2 workspace whose src/ holds this folder. docs/install.md has more.
#
#   install_ros.sh [--no-compile] [flags for colcon build]
set -euo pipefail
fail() { echo "error: $*" >&2; exit 1; }

checkout=$(cd "$(dirname "$0")" && pwd)
workspace=${checkout%/src/*}
compile=true
[[ ${1:-} != --no-compile ]] || { compile=false; shift; }

[[ $workspace != "$checkout" ]] || fail "$checkout is not under a workspace's src/; move it there"
[[ -n ${ROS_DISTRO:-} ]] || fail "ROS 2 is not sourced; run: source /opt/ros/RELEASE/setup.bash"
[[ -z ${VIRTUAL_ENV:-} ]] || fail "$VIRTUAL_ENV is active, and colcon needs ROS's own Python; run: deactivate"
command -v colcon >/dev/null || fail "colcon is missing; run: sudo apt install python3-colcon-common-extensions"
python3 -c 'import rclpy' 2>/dev/null || fail "$(command -v python3) cannot import rclpy; leave conda or pyenv first"
python3 -c 'import ensurepip' 2>/dev/null || fail "Python has no venv; run: sudo apt install python3-venv"
cd "$workspace"

echo "== The Python libraries, in $workspace/.flock_slam"
python3 -m venv --system-site-packages .flock_slam
touch .flock_slam/COLCON_IGNORE
{
    sed -n '/^dependencies = \[/,/^]/s/^ *"\([^"]*\)".*/\1/p' "$checkout/pyproject.toml"
    # ROS's messages are built against the system's NumPy, so ours keeps its major version.
    python3 -c 'import numpy; print("numpy<2" * numpy.__version__.startswith("1."))'
} >.flock_slam/requirements.txt
pip=(.flock_slam/bin/python -m pip install --quiet --disable-pip-version-check)
"${pip[@]}" --upgrade pip
"${pip[@]}" --no-warn-conflicts --prefer-binary --requirement .flock_slam/requirements.txt

# Neither colcon nor rosdep looks inside one package for another.
[[ -e ${checkout}_msgs ]] || ln -s "$(basename "$checkout")/msg" "${checkout}_msgs"

echo "== Building"
# Ubuntu's setuptools is the one that colcon is made for, so this runs outside that environment.
colcon build --packages-select flock_slam_msgs flock_slam "$@"

set +u
# shellcheck disable=SC1091
source install/setup.bash
if $compile; then flock-slam compile; else flock-slam --version; fi
echo "Done. In each terminal: source $workspace/install/setup.bash"
