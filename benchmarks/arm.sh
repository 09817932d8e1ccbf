#!/usr/bin/env bash
# Installs the aarch64 wheels on this distribution's arm64 Python, replays a recording there under
# qemu and natively, and compares the errors. It needs apt and qemu-user-static, and no root.
#
#   benchmarks/arm.sh FOLDER RECORDING [flags of `flock-slam run`]
#
# FOLDER keeps the installation and its compiled kernels, so that a second run is quicker.
set -euo pipefail
(($# >= 2)) || { echo "usage: $0 FOLDER RECORDING [flags of flock-slam run]" >&2; exit 2; }
qemu=$(command -v qemu-aarch64-static) || { echo "error: install qemu-user-static" >&2; exit 1; }
checkout=$(cd "$(dirname "$0")/.." && pwd)
native=${PYTHON:-$checkout/.venv/bin/python}
mkdir -p "$1"
folder=$(cd "$1" && pwd)
root=$folder/root
shift

if [[ ! -e $root/.unpacked ]]; then
    echo "== Unpacking Python for arm64"
    mkdir -p "$folder"/apt/{lists,archives}/partial "$root"
    touch "$folder/apt/status"
    # apt keeps this state to itself, so the machine's own packages are left alone.
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o Debug::NoLocking=1
        -o Dir::State="$folder/apt" -o Dir::State::status="$folder/apt/status"
        -o Dir::Cache="$folder/apt" -o APT::Sandbox::User="$(id -un)")
    if grep -qx ID=ubuntu /etc/os-release; then # which keeps ARM's packages on another host
        echo "deb http://ports.ubuntu.com/ubuntu-ports $(lsb_release -sc) main" >"$folder/apt/ports.list"
        apt+=(-o Dir::Etc::SourceList="$folder/apt/ports.list" -o Dir::Etc::SourceParts=/dev/null)
    fi
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3 libstdc++6 libgomp1
    for package in "$folder"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
    [[ -e $root/lib ]] || ln -s usr/lib "$root/lib"
    touch "$root/.unpacked"
fi

# Python takes this script for its executable, so the optimiser's process is emulated too.
mkdir -p "$folder/bin"
cat >"$folder/bin/python" <<END
#!/bin/sh
export PYTHONHOME="$root/usr" PYTHONPATH="$folder/site" NUMBA_CACHE_DIR="$folder/kernels"
exec "$qemu" -cpu "${CPU:-cortex-a72}" -L "$root" -0 "\$0" "$root/usr/bin/python3" "\$@"
END
chmod +x "$folder/bin/python"
arm=$folder/bin/python

if [[ ! -e $folder/site ]]; then
    echo "== Installing the aarch64 wheels"
    read -r version glibc < <("$arm" -c 'import platform as p
print(p.python_version(), p.libc_ver()[1].partition(".")[2])')
    platforms=(--platform manylinux2014_aarch64)
    for minor in $(seq 17 "$glibc"); do platforms+=(--platform "manylinux_2_${minor}_aarch64"); done
    pip=("$native" -m pip --quiet --disable-pip-version-check)
    "${pip[@]}" wheel --no-deps --wheel-dir "$folder/dist" "$checkout"
    "${pip[@]}" install --target "$folder/site" --only-binary :all: --python-version "$version" \
        "${platforms[@]}" --constraint "$checkout/constraints.txt" "$folder"/dist/*.whl
fi
cp -r --update "$checkout/src/flock_slam" "$folder/site"

echo "== Replaying on $(uname -m)"
"$native" -m flock_slam run "$@" --out "$folder/native"
echo "== Replaying on $("$arm" -c 'import platform; print(platform.machine())')"
time "$arm" -m flock_slam run "$@" --out "$folder/arm"

"$native" - "$folder" <<'END'
import sys
from pathlib import Path

from flock_slam.report.scores import score_folder

LIMIT = 0.25
native, arm = (dict(score_folder(Path(sys.argv[1], way)).rows()) for way in ("native", "arm"))
errors = [
    (f"{name} {kind}", ate.ate_m, arm[name].estimates[kind].ate_m)
    for name, score in native.items()
    for kind, ate in score.estimates.items()
]
for label, here, there in errors:
    print(f"{label}: ATE {there:.4f} m against {here:.4f} m, {there / here - 1:+.1%} (within {LIMIT:.0%})")
if not errors:
    sys.exit("error: nothing was scored; give a recording that has truth")
sys.exit(any(abs(there / here - 1) > LIMIT for _, here, there in errors))
END
