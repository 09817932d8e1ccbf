#!/usr/bin/env bash
# Installs the last commit as a user would, from a wheel and from a git URL, each into a clean
# environment outside the checkout, and runs the demo, a replay and each example there.
# To try one way alone: check_install.sh wheel
set -euo pipefail
ways=("$@")
(($#)) || ways=(wheel git)
checkout=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH NUMBA_CACHE_DIR

git clone --quiet "$checkout" source
cp -r source/examples .
for way in "${ways[@]}"; do
    echo "== Installing from a $way"
    "$python" -m venv "$way"
    pip=("$way/bin/python" -m pip --quiet --disable-pip-version-check)
    if [[ $way == wheel ]]; then
        "${pip[@]}" wheel --no-deps --wheel-dir dist ./source
        rm -rf source
        "${pip[@]}" install dist/*.whl
    else
        "${pip[@]}" install "git+file://$checkout"
    fi
    if "$way/bin/python" -c 'import rclpy' 2>/dev/null; then
        echo "error: rclpy can be imported, so this shows nothing about a machine without ROS" >&2
        exit 1
    fi
    time "$way/bin/flock-slam" demo --out "$way-demo"
    "$way/bin/flock-slam" run "$way-demo"/recordings/* --duration 5 --out "$way-run"
    test -s "$way-run/report.html"

    echo "== The examples"
    scenario=$checkout/test/interface/scenario.yaml
    "$way/bin/flock-slam" simulate "$scenario" --jpeg --out "$way-short" >/dev/null
    "$way/bin/python" examples/odometry.py "$way-short/alpha" | tail -n 1
    "$way/bin/python" examples/team.py "$way-short"/{alpha,bravo}
    "$way/bin/python" examples/replay.py "$way-example" "$way-short"/{alpha,bravo}
    "$way/bin/python" examples/read_map.py "$way-demo/map.flock"
done
echo "It works when installed from: ${ways[*]}"
