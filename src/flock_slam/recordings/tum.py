"""Trajectories as text: TUM files, and the truth files of EuRoC."""

from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import quaternion_of, rotation_of, transform
from flock_slam.model.errors import RecordingError
from flock_slam.model.paths import PathLike, as_path
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.recordings.stamps import increasing, seconds_text
from flock_slam.recordings.table import read_table, uncollected
from flock_slam.recordings.text import read_text

TUM_HEADER = "# timestamp tx ty tz qx qy qz qw\n"
_POSITION_TITLES = [rf"^(t|p|p_\w+|.*position)?[_.]?{axis}\b" for axis in "xyz"]
_QUATERNION_TITLE = r"^(q|q_\w+|.*orientation)[_.]?{}\b"
_UNIT_TOLERANCE = 0.02  # a quaternion written with two decimals is still this close to length 1


@uncollected()
def read_tum(path: Path, warnings: list[str] | None = None) -> Trajectory:
    """Rows of `stamp x y z qx qy qz qw`. What had to be dropped is added to `warnings`."""
    if read_text(Path(path), RecordingError) == TUM_HEADER:  # of an agent that never started
        return Trajectory(np.empty(0, np.int64), np.empty((0, 4, 4)))
    return read_poses(Path(path), "xyzw", NS_PER_S, [] if warnings is None else warnings)


def read_poses(path: Path, quaternion_order: str, unit_ns: int, warnings: list[str]) -> Trajectory:
    """Rows of a stamp, a position and a quaternion, whose parts come in `quaternion_order`."""
    titles = _POSITION_TITLES + [_QUATERNION_TITLE.format(part) for part in quaternion_order]
    layout = "stamp x y z " + " ".join(f"q{part}" for part in quaternion_order)
    table = read_table(path, titles, layout, unit_ns)
    numbers = table.numbers()
    quaternions = numbers[:, [3 + quaternion_order.index(part) for part in "xyzw"]]
    return trajectory_of(table.stamps_ns, numbers[:, :3], quaternions, str(path), warnings)


def trajectory_of(
    stamps_ns: Array, positions: Array, quaternions: Array, source: str, warnings: list[str]
) -> Trajectory:
    """The sound poses among positions (N, 3) and quaternions (N, 4), in order of time."""
    unit = np.abs(np.linalg.norm(quaternions, axis=1) - 1.0) < _UNIT_TOLERANCE
    if unit.mean() < 0.5:
        raise RecordingError(
            f"{source}: {quaternions[~unit][0].tolist()} is not a unit quaternion; each pose must "
            "be a stamp, a position and a quaternion"
        )
    kept = increasing(stamps_ns, unit & np.isfinite(positions).all(axis=1), source, warnings)
    return Trajectory(stamps_ns[kept], transform(rotation_of(quaternions[kept]), positions[kept]))


def quaternions_of(poses: Array) -> Array:
    """(x, y, z, w) for each of poses (N, 4, 4)."""
    rotations = np.ascontiguousarray(poses[:, :3, :3], dtype=np.float64)
    return np.array([quaternion_of(R) for R in rotations]).reshape(-1, 4)


def write_tum(path: PathLike, trajectory: Trajectory) -> None:
    numbers = np.hstack([trajectory.positions, quaternions_of(trajectory.poses)])
    with open(as_path(path), "w", encoding="ascii", newline="\n") as file:
        file.write(TUM_HEADER)
        for stamp_ns, row in zip(trajectory.stamps_ns.tolist(), numbers.tolist(), strict=True):
            print(seconds_text(stamp_ns), *(f"{value:.9f}" for value in row), file=file)
