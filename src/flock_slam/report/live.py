"""Cameras, tracks and the growing map, streamed to Rerun or saved for it."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import SettingsError
from flock_slam.model.results import AgentOutput, MapResult
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.recordings.formats.images import encode
from flock_slam.report.palette import colour

_MAP_PERIOD_NS = NS_PER_S
_MAP_SPACING_M = 20.0  # maps share no frame until they merge, so they are shown side by side
_POINT_RGB, _LOOP_RGB, _MERGE_RGB = (147, 182, 194), (255, 224, 102), (255, 92, 122)
_JPEG_QUALITY = 70


class LiveView:
    """Shows a run in a Rerun `window`, saves it in `file`, or both."""

    def __init__(self, names: Sequence[str], window: bool, file: Path | None) -> None:
        try:
            self._rr: Any = import_module("rerun")
            layout: Any = import_module("rerun.blueprint")
        except ImportError:
            raise SettingsError(
                "the live view needs Rerun; in the checkout, run: pip install '.[view]'"
            ) from None
        if file is not None and file.suffix != ".rrd":
            raise SettingsError(f"--view-file {file}: the name must end in .rrd")
        has_display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
        if window and sys.platform == "linux" and not has_display:
            raise SettingsError("--view needs a display; save the stream with --view-file FILE.rrd")
        self._names = list(names)
        self._paths: dict[str, list[Array]] = {name: [] for name in names}
        self._map_due_ns = 0
        self._stream = self._rr.RecordingStream("flock_slam")
        sinks = []
        if file is not None:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.touch()
            sinks.append(self._rr.FileSink(str(file)))
        if window:
            self._stream.spawn(connect=False, hide_welcome_screen=True)
            sinks.append(self._rr.GrpcSink())
        cameras = [layout.Spatial2DView(origin=self._camera(name), name=name) for name in names]
        views = layout.Horizontal(
            layout.Spatial3DView(origin="world", name="Map", background=(16, 21, 29)),
            layout.Grid(*cameras, grid_columns=1 + len(names) // 5),
            column_shares=[2, 1],
        )
        blueprint = layout.Blueprint(views, collapse_panels=True)
        self._stream.set_sinks(*sinks, default_blueprint=blueprint)
        self._stream.log("world", self._rr.ViewCoordinates.RIGHT_HAND_Z_UP, static=True)

    def show_frame(
        self,
        now_ns: int,
        name: str,
        rig: Rig,
        frame: Frame,
        pixels: Array,
        output: AgentOutput | None,
    ) -> None:
        """An agent's image, its tracked `pixels` (N, 2), and where it believes it is."""
        rr, log, ink, mounted = self._rr, self._stream.log, self._rgb(name), rig.cameras[0]
        self._stream.set_time("flight", duration=now_ns / NS_PER_S)
        entity, camera = self._camera(name), mounted.camera
        jpeg = encode(frame.image, "jpg", _JPEG_QUALITY)
        log(f"{entity}/image", rr.EncodedImage(contents=jpeg, media_type="image/jpeg"))
        log(f"{entity}/tracks", rr.Points2D(pixels, colors=ink, radii=2.5))
        pinhole = rr.Pinhole(
            focal_length=(camera.fx, camera.fy),
            principal_point=(camera.cx, camera.cy),
            resolution=(camera.width, camera.height),
            image_plane_distance=0.5,
        )
        log(entity, pinhole)
        T_map_cam = np.eye(4) if output is None else output.T_map_imu @ mounted.T_imu_cam
        map_id = None if output is None else output.map_id
        position = T_map_cam[:3, 3] + _offset(self._names.index(name) if map_id is None else map_id)
        log(f"world/agents/{name}", rr.Transform3D(translation=position, mat3x3=T_map_cam[:3, :3]))
        if output is not None and map_id is None and output.is_keyframe:
            self._paths[name].append(
                position
            )  # until a server answers, its own path is all there is
            log(f"world/paths/{name}", rr.LineStrips3D([self._paths[name]], colors=ink))

    def wants_map(self, now_ns: int) -> bool:
        """True once in each period of the run's time."""
        due = now_ns >= self._map_due_ns
        if due:
            self._map_due_ns = now_ns + _MAP_PERIOD_NS
        return due

    def show_map(self, result: MapResult) -> None:
        """The server's maps, at the time of the last frame."""
        rr, log = self._rr, self._stream.log
        points = result.points + _offset(result.point_map_ids)
        log("world/points", rr.Points3D(points, colors=_POINT_RGB, radii=rr.Radius.ui_points(1.0)))
        width = rr.Radius.ui_points(1.5)
        for name in dict.fromkeys(each.agent for each in result.trajectories):
            runs = (each for each in result.trajectories if each.agent == name)
            paths = [(run.frames or run.keyframes).positions + _offset(run.map_id) for run in runs]
            log(f"world/paths/{name}", rr.LineStrips3D(paths, colors=self._rgb(name), radii=width))
        for kind, found, ink in (
            ("loops", result.loops, _LOOP_RGB),
            ("merges", result.merges, _MERGE_RGB),
        ):
            links = [np.stack([j.position, j.other_position]) + _offset(j.map_id) for j in found]
            log(f"world/{kind}", rr.LineStrips3D(links, colors=ink, radii=width))

    def close(self) -> None:
        self._stream.disconnect()

    def _camera(self, name: str) -> str:
        return f"world/agents/{name}/camera"

    def _rgb(self, name: str) -> list[int]:
        return list(bytes.fromhex(colour(self._names.index(name))[1:]))


def _offset(map_ids: int | Array) -> Array:
    return np.multiply.outer(map_ids, (_MAP_SPACING_M, 0.0, 0.0))
