"""Print which flights that share a view end in one map, as Markdown. Progress goes to stderr.

parts:
  windows    nine pairs of 12 s from real flights of one hall
  rigs       a real teammate at another resolution, or through a fisheye
  restarts   real: one flight as two runs, and two overlapping cameras with no IMU
  pitch      rendered: forward, tilted and downward cameras, and two heights
  saved      real: a flight with images, beside one that has none, as in an old map

examples:
  python benchmarks/merging.py --recordings DIR   # DIR holds MH_01_first80s and the TUM recording
  python benchmarks/merging.py windows --no-images
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads

# ruff: noqa: E402
import cv2
import numpy as np
from parts import MISSED, at_most, number, parse_parts, parser_of, print_parts
from renders import DEFAULT_CACHE, cached_flights
from station import Served, path_of, serve
from streams import Stream, stream_of
from tabulation import table

from flock_slam.frontend.working_size import resized
from flock_slam.geometry.camera import Camera
from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.lie import yaw_rotation
from flock_slam.model.errors import SettingsError
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.recording import Recording
from flock_slam.report.scores import ate

_FIRST, _THIRD, _FIFTH = "MH_01_flight", "MH_03_flight", "MH_05_short"
_WINDOW_S = 12.0
_PAIRS = [
    ((_FIRST, start_s), other)
    for start_s in (0.0, 6.0)
    for other in ((_THIRD, 6.0), ("MH_01_start", 0.0), (_FIFTH, 0.0))
] + [((_THIRD, start_s), (_FIFTH, 0.0)) for start_s in (0.0, 6.0, 18.0)]
_FISHEYE = EquidistantCamera(512, 512, 300.0, 300.0, 255.5, 255.5, (0.003, 0.0, 0.0, 0.0))
_TUM, _TUM_SHARED_S = "rgbd_dataset_freiburg1_rpy", 5.3
_TUM_CUTS_S = (3.0, 6.0, 9.0, 12.0, 15.0)
_GAP_S = 1.0  # between images: the flight is cut into two runs at the longest such


class Bench:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.settings = options, read_settings(options.config)

    def stream(self, name: str, path: Path, *part: float | None, **how: object) -> Stream:
        folder = self.options.cache / "keyframes"
        stream = stream_of(name, path, self.settings.agent, folder, *part, **how)
        return stream.without_images() if self.options.no_images else stream

    def real(self, name: str, *part: float, **how: object) -> Stream:
        return self.stream(name, self.options.data / "euroc" / name, *part, **how)

    def larger(self, name: str) -> Path:
        if self.options.recordings is None or not (self.options.recordings / name).is_dir():
            raise SettingsError(f"give --recordings, a folder that holds {name}")
        return self.options.recordings / name

    def row(self, label: str, streams: Sequence[Stream], limit_m: float | None) -> list[object]:
        served = serve(streams, self.settings.server)
        if limit_m is None:
            return [label, at_most(served.maps, 1, 0), number(_scaled_m(served, streams), 3)]
        return [label, at_most(served.maps, 1, 0), at_most(served.ate_m, limit_m, 3)]


def _scaled_m(served: Served, streams: Sequence[Stream]) -> float | None:
    error = ate([(path_of(served.result, each.name), each.truth) for each in streams])
    return error.ate_scaled_m if error and served.maps == 1 else None


def through(camera_of: Callable[[Camera], Camera], roll_deg: float = 0.0) -> Callable:
    """The images as another camera in the same place would take them, rolled by that much."""

    def alter(recording: Recording) -> Recording:
        mounted = recording.rig.cameras[0]
        camera, R_old_new = camera_of(mounted.camera), yaw_rotation(np.radians(roll_deg))
        shrink = min(1.0, camera.fx / mounted.camera.fx)
        source = resized(
            mounted.camera,
            *(round(shrink * x) for x in (mounted.camera.width, mounted.camera.height)),
        )
        xy = camera.undistort(np.indices((camera.width, camera.height)).T.reshape(-1, 2))
        where = source.pixels_of(np.nan_to_num(xy) @ R_old_new[:2, :2].T).astype(np.float32)
        where = where.reshape(camera.height, camera.width, 2)

        def read(stamps_ns):
            for image in recording.read_images(stamps_ns):
                image = cv2.resize(
                    image, (source.width, source.height), interpolation=cv2.INTER_AREA
                )
                yield cv2.remap(image, where, None, cv2.INTER_LINEAR)

        T_imu_cam = mounted.T_imu_cam.copy()
        if recording.rig.has_imu:
            T_imu_cam[:3, :3] = T_imu_cam[:3, :3] @ R_old_new
        rig = replace(
            recording.rig, cameras=(replace(mounted, camera=camera, T_imu_cam=T_imu_cam),)
        )
        return replace(recording, rig=rig, read_images=read)

    return alter


def _wide(width: int) -> Callable[[Camera], Camera]:
    return lambda camera: resized(camera, width, round(camera.height * width / camera.width))


def windows(bench: Bench) -> str:
    rows, merged = [], 0
    for pair in _PAIRS:
        streams = [bench.real(name, start_s, _WINDOW_S) for name, start_s in pair]
        served = serve(streams, bench.settings.server)
        merged += served.maps == 1
        label = " with ".join(f"{name} from {start_s:g} s" for name, start_s in pair)
        rows.append(
            [label, served.maps, at_most(served.ate_m, 0.08, 3) if served.maps == 1 else "-"]
        )
    rows.append(
        ["Merged", f"{merged} of {len(_PAIRS)} (≥ 8{'' if merged >= 8 else ', ' + MISSED})", ""]
    )
    return table("### Windows of 12 s, real images", ["Pair", "Maps", "Team ATE, m"], rows)


def rigs(bench: Bench) -> str:
    cameras = {f"{width} pixels wide": _wide(width) for width in (376, 1280, 2632)}
    cameras["A fisheye"] = lambda camera: _FISHEYE
    rows = [
        bench.row(
            label, [bench.real(_FIRST), bench.real(_THIRD, altered=(label, through(to)))], 0.05
        )
        for label, to in cameras.items()
    ]
    header = [_THIRD, "Maps", "Team ATE, m"]
    return table(f"### Another camera beside {_FIRST}, real images", header, rows)


def restarts(bench: Bench) -> str:
    path = bench.larger("MH_01_first80s")
    stamps_ns = np.sort([int(each.stem) for each in (path / "mav0/cam0/data").iterdir()])
    cut_s = float(stamps_ns[np.diff(stamps_ns).argmax()] - stamps_ns[0]) / 1e9
    runs = bench.stream("before", path, 0.0, cut_s), bench.stream("after", path, cut_s + _GAP_S)
    rows = [bench.row("MH_01_first80s as two runs", [runs[0], runs[1].delayed(cut_s)], 0.05)]
    tum = bench.larger(_TUM)
    for cut_s in _TUM_CUTS_S:
        first = bench.stream("first", tum, 0.0, cut_s + _TUM_SHARED_S, use_imu=False)
        second = bench.stream("second", tum, cut_s, use_imu=False).delayed(cut_s)
        rows.append(
            bench.row(f"TUM fr1_rpy cut at {cut_s:g} s, scale fitted", [first, second], None)
        )
    return table("### One recording as two, real images", ["Case", "Maps", "Team ATE, m"], rows)


def pitch(bench: Bench) -> str:
    def flown(name: str, tilt_deg: float) -> Stream:
        where = bench.options.cache, bench.options.data / "euroc_motion", None
        path = cached_flights("survey", [name], *where, camera={"tilt_deg": tilt_deg})[name]
        return bench.stream(f"{name}_{tilt_deg:g}", path)

    tilts = {"forward": 0.0, "45°": 45.0, "downward": 90.0}
    rows = [
        bench.row(f"{a} with {b}", [flown("low", tilts[a]), flown("beside", tilts[b])], 0.05)
        for a, b in combinations(tilts, 2)
    ]
    for label in ("45°", "downward"):
        streams = [flown(name, tilts[label]) for name in ("low", "high")]
        rows.append(bench.row(f"{label}, at heights 1 : 2.5", streams, 0.05))
    header = ["Cameras", "Maps", "Team ATE, m"]
    return table("### Cameras over the same floor, rendered images", header, rows)


def saved(bench: Bench) -> str:
    rows = []
    for pair in _PAIRS:
        old, new = (bench.real(name, start_s, _WINDOW_S) for name, start_s in pair)
        served = serve([old.without_images(), new.delayed(_WINDOW_S)], bench.settings.server)
        label = " with ".join(f"{name} from {start_s:g} s" for name, start_s in pair)
        rows.append([label, served.maps, number(served.ate_m, 3)])
    header = ["Pair", "Maps", "Team ATE, m"]
    return table("### The same windows, where only the second sends images", header, rows)


_PARTS = {part.__name__: part for part in (windows, rigs, restarts, pitch, saved)}


def main() -> None:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--cache", type=Path, default=DEFAULT_CACHE, metavar="DIR", help="for renders, keyframes")
    add("--recordings", type=Path, metavar="DIR", help="the larger recordings, for restarts")
    add("--no-images", action="store_true", help="as with agent.send_images: false")
    print_parts(parse_parts(parser, _PARTS), _PARTS, Bench)


if __name__ == "__main__":
    main()
