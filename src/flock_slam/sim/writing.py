"""Simulated flights written as recordings, each in a folder of its own."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import yaml

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import Frame
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.formats.images import encode
from flock_slam.recordings.formats.topics import next_names
from flock_slam.report.provenance import RECEIPT
from flock_slam.sim.depth import write_tof
from flock_slam.sim.simulation import Flight, Shot, Simulation

_DEEPEST_MM = 65535


@dataclass(frozen=True)
class Written:
    """What to give `open_recording` for one flight."""

    path: Path
    calibration: tuple[Path, ...]


def check_replaceable(out: Path, names: Iterable[str]) -> None:
    """Refuse to write over anything but an earlier simulation."""
    for name in names:
        if not (out / name / RECEIPT).is_file() and (found := _ours(out / name)):
            raise RecordingError(f"{found[0]} exists and was not simulated; choose another --out")


def write_flight(
    simulation: Simulation,
    flight: Flight,
    out: Path,
    jpeg: bool = False,
    depth: bool = False,
    on_frame: Callable[[], object] = lambda: None,
) -> Written:
    """Write `out`/NAME. An earlier simulation there is replaced only once this one is whole."""
    check_replaceable(out, [flight.name])
    folder, scenario = out / flight.name, simulation.scenario
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=f".{flight.name}-", dir=out) as temporary:
        draft = Path(temporary)
        depth_folder = draft / ("mav0/depth0" if scenario.format == "euroc" else "depth0")
        if scenario.depth and not depth:
            write_tof(simulation, flight, scenario.depth, depth_folder)
        frames = _frames(simulation.shots(flight, depth), depth_folder, on_frame)
        if scenario.format == "euroc":
            image_format = "jpg" if jpeg else "png"
            rig, count = simulation.rig, scenario.cameras
            write_euroc(draft, rig, flight.imu, frames, flight.truth, image_format, count)
            written = Written(folder, ())
        else:
            bag = f"{flight.name}.bag" if scenario.format == "ros1" else flight.name
            files = _write_bag(simulation, flight, frames, draft / bag, jpeg)
            written = Written(folder / bag, tuple(folder / file.name for file in files))
        folder.mkdir(exist_ok=True)
        plan = yaml.safe_dump(scenario.model_dump(mode="json", exclude_unset=True), sort_keys=False)
        source = "real" if flight.imu_is_real else "synthetic"
        note = f"# Flight {flight.name} of this scenario: rendered images, {source} IMU.\n"
        (folder / RECEIPT).write_text(note + plan, encoding="utf-8")
        for stale in _ours(folder):
            shutil.rmtree(stale) if stale.is_dir() else stale.unlink()
        for entry in draft.iterdir():
            entry.rename(folder / entry.name)
    return written


def _ours(folder: Path) -> list[Path]:
    """What exists in a flight's folder under the names that a simulation writes."""
    names = (
        "mav0",
        "depth0",
        folder.name,
        f"{folder.name}.bag",
        "camchain-imucam.yaml",
        "imu.yaml",
    )
    return [folder / name for name in names if (folder / name).exists()]


def _write_bag(
    simulation: Simulation, flight: Flight, frames: Iterable[Frame], path: Path, jpeg: bool
) -> list[Path]:
    topics = {key: topic.format(name=flight.name) for key, topic in simulation.scenario.topics}
    images = [topics["image"]]
    for index in range(1, simulation.scenario.cameras):
        unnumbered = f"{topics['image'].rpartition('/')[0]}/cam{index}/image_raw"
        images.append(next(iter(next_names(images[-1])), unnumbered))
    write_bag(
        path,
        flight.imu,
        frames,
        flight.truth,
        simulation.scenario.format,
        camera_topic=topics["image"],
        imu_topic=topics["imu"],
        truth_topic=topics["truth"],
        camera=simulation.rig.cameras[0].camera,
        image_format="jpg" if jpeg else None,
        others={t: x.camera for t, x in zip(images[1:], simulation.rig.cameras[1:], strict=True)},
    )
    return write_kalibr(simulation.rig, path.parent, ",".join(images), topics["imu"])


def _frames(
    shots: Iterable[Shot], depth_folder: Path, on_frame: Callable[[], object]
) -> Iterator[Frame]:
    """The shots' frames. Their depth images are written on the way."""
    listed = []
    for shot in shots:
        if shot.depth_m is not None:
            name = f"{shot.frame.stamp_ns}.png"
            (depth_folder / "data").mkdir(parents=True, exist_ok=True)
            (depth_folder / "data" / name).write_bytes(encode(_millimetres(shot.depth_m), "png"))
            listed.append(f"{shot.frame.stamp_ns},{name}\n")
        yield shot.frame
        on_frame()
    if listed:
        (depth_folder / "data.csv").write_text("".join(["#timestamp [ns],filename\n", *listed]))


def _millimetres(depth_m: Array) -> Array:
    depth_mm = np.round(depth_m * 1000)
    return np.where(depth_mm <= _DEEPEST_MM, depth_mm, 0).astype(np.uint16)
