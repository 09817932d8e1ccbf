"""The truth and the IMU of real flights, found by name."""

from pathlib import Path

from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import ImuSamples, Trajectory
from flock_slam.recordings.formats.euroc import euroc_root, read_imu
from flock_slam.recordings.opening import read_truth


def read_recorded(
    folder: Path | None, name: str, warnings: list[str]
) -> tuple[Trajectory, ImuSamples | None]:
    """The flight in `folder`/`name`, or in the only `name`_* there, such as MH_01_easy.

    It is a EuRoC folder, whose images are not needed, or holds `groundtruth.tum` and perhaps
    `imu.csv`, gzipped or not.
    """
    if folder is None:
        raise RecordingError(
            f"{name} is a real flight; name the folder that holds it with --motion"
        )
    flight = find_flight(folder, name)
    root = euroc_root(flight)
    truth = flight if root else _first(flight, "groundtruth.tum")
    if truth is None:
        raise RecordingError(f"{flight} holds neither mav0 nor groundtruth.tum; check --motion")
    imu = _first(root / "imu0", "data.csv") if root else _first(flight, "imu.csv")
    trajectory = read_truth(truth, warnings)
    if len(trajectory) < 10:
        raise RecordingError(f"{truth} has only {len(trajectory)} poses; give a whole flight's")
    return trajectory, read_imu(imu, warnings) if imu else None


def find_flight(folder: Path, name: str) -> Path:
    """`folder`/`name`, or else the only folder there that is called `name`_something."""
    if (folder / name).is_dir():
        return folder / name
    found = [path for path in folder.glob("*_*") if path.name.startswith(f"{name}_")]
    found = [path for path in found if path.is_dir()]
    if len(found) != 1:
        raise RecordingError(f"{folder} has {len(found)} folders named {name} or {name}_*, not one")
    return found[0]


def _first(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / f"{name}.gz") if path.is_file()), None)
