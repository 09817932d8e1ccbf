"""The team's mesh: meshers' sub-volumes in, a mesh for each map out, made by a worker process."""

import time
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile
from visualization_msgs.msg import MarkerArray

from flock_slam.model.errors import FlockError, MessageError, StoreError
from flock_slam.model.mesh_messages import PieceReceipt, SubVolumePiece
from flock_slam.model.results import MapResult
from flock_slam.report.layout import MESH
from flock_slam.ros import names
from flock_slam.ros.common.diagnostics import ERROR, OK, WARN, Diagnostics, Finding
from flock_slam.ros.common.link import from_ros, ros_type, to_ros
from flock_slam.ros.common.loop import Loop
from flock_slam.ros.common.outlet import Outlet
from flock_slam.ros.mesher.markers import whole_meshes
from flock_slam.runtime.meshing import save_mesh
from flock_slam.runtime.piece_store import Meshed, PieceStore
from flock_slam.runtime.worker import Worker, WorkerError
from flock_slam.server.peers import MAX_AGENTS

PIECES = "sub_volumes.bin"
_DEPTH = 100
_SHORTEST_REST_S = 5.0
_REST_SHARE = 4.0  # times as long as a mesh took, so that it costs a fifth of a core at most
_IDLE_S = 0.05


class TeamMesher:
    """Every mesh is made anew, since an optimisation may have moved every sub-volume."""

    def __init__(
        self, loop: Loop, out: Path | None, map_frame: str, diagnostics: Diagnostics
    ) -> None:
        self.heard_s = 0.0  # of the newest piece
        self._loop, self._map_frame, self._diagnostics = loop, map_frame, diagnostics
        self._stack = stack = ExitStack()
        folder = out or Path(stack.enter_context(TemporaryDirectory(prefix="flock_slam_mesh_")))
        self._store = stack.enter_context(closing(PieceStore(folder / PIECES)))
        self._worker = stack.enter_context(Worker("flock_slam.runtime.piece_store:make_meshes"))
        self._receipts: dict[str, Outlet] = {}
        self._meshed, self._error, self._unsent = Meshed(), "", False
        self._state: object = None  # of the pieces and the maps, when the last job began
        self._began_s: float | None = None
        self._rested_s = 0.0
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._outlet = Outlet(loop.node, MarkerArray, names.MESH_TOPIC, latched)
        loop.subscribe(ros_type(SubVolumePiece), names.SUB_VOLUMES_TOPIC, _DEPTH, self._on_piece)

    def tend(self, result: MapResult, optimisations: int) -> None:
        """Call it now and then. It never waits."""
        if self._worker.done():
            self._collect()
        if self._unsent and self._outlet.heard:
            frames = {names.map_frame(self._map_frame, i): x for i, x in self._meshed.shown.items()}
            self._outlet.publish(whole_meshes(frames, self._map_frame))
            self._unsent = False
        # Sub-volumes that came before their keyframes are placed once the map has grown.
        made = sum(len(run.keyframes) + len(run.culled) for run in result.trajectories)
        state = self._store.bytes, optimisations, result.map_ids, self._meshed.unplaced and made
        is_free = self._began_s is None and time.monotonic() >= self._rested_s
        if is_free and len(self._store) and state != self._state:
            self._state = state
            self._begin(result)

    def finish(self, result: MapResult) -> None:
        """Make the last meshes. A second signal keeps those that there are."""
        log = self._loop.node.get_logger()
        if not len(self._store):
            log.warning("no sub-volume came, so there is no mesh; start agents with mesh:=true")
        elif not self._loop.hurried:
            log.info("making the mesh; a second Ctrl-C skips it")
            self._wait()
            if self._began_s is None:
                self._begin(result)
                self._wait()
        for warning in self.warnings:
            log.warning(warning)

    @property
    def warnings(self) -> list[str]:
        meshed, total = self._meshed, len(self._store)
        unplaced = (
            f"{meshed.unplaced} of {total} sub-volumes are not in the mesh, as no metric map has "
            "keyframes of their agent and time"
        )
        return [*meshed.problems, *[unplaced] * bool(meshed.unplaced), *filter(None, [self._error])]

    def write(self, folder: Path) -> dict[str, int]:
        """The newest meshes, named as a replay names them. Returns each file's map."""
        meshes = self._meshed.meshes
        files = {f"mesh_{map_id}.ply" if n else MESH: map_id for n, map_id in enumerate(meshes)}
        for name, map_id in files.items():
            save_mesh(folder / name, meshes[map_id])
        return files

    def finding(self) -> Finding:
        values = {
            "sub_volumes": len(self._store),
            "stored_mb": self._store.bytes / 1e6,
            "unplaced": self._meshed.unplaced,
            "triangles": sum(len(each.triangles) for each in self._meshed.meshes.values()),
        }
        if self._error:
            return Finding("mesh", ERROR, self._error, values)
        if self._meshed.problems:
            return Finding("mesh", WARN, self._meshed.problems[0], values)
        return Finding("mesh", OK, "idle" if self._began_s is None else "meshing", values)

    def close(self) -> None:
        self._stack.close()
        if not len(self._store):
            self._store.path.unlink(missing_ok=True)

    def _begin(self, result: MapResult) -> None:
        self._began_s = time.monotonic()
        self._worker.submit(self._store.job(result))

    def _wait(self) -> None:
        while self._began_s is not None and not self._loop.hurried:
            if self._worker.done():
                self._collect()
            time.sleep(_IDLE_S)

    def _collect(self) -> None:
        """A failure leaves the meshes as they were, and never ends the server."""
        took_s, self._began_s = time.monotonic() - (self._began_s or 0.0), None
        self._rested_s = time.monotonic() + max(_SHORTEST_REST_S, _REST_SHARE * took_s)
        try:
            self._meshed, self._unsent = self._worker.result(), True
        except (WorkerError, RuntimeError) as error:
            cause = "its process died" if isinstance(error, WorkerError) else str(error).strip()
            problem = f"no new mesh could be made: {cause.splitlines()[-1]}; raise team_voxel_m"
            self._meshed = Meshed(self._meshed.meshes, self._meshed.shown, 0, (problem,))

    def _on_piece(self, received: Any, received_ns: int) -> None:
        try:
            piece = from_ros(SubVolumePiece, received)
            if (name := names.check_agent_name(piece.agent)) not in self._receipts:
                if len(self._receipts) >= MAX_AGENTS:
                    raise MessageError(f"{name} is one agent too many: a server takes {MAX_AGENTS}")
                topic = names.receipt_topic(name)
                self._receipts[name] = Outlet(self._loop.node, ros_type(PieceReceipt), topic, 50)
            self._store.add(piece)
        except StoreError as error:
            self._error = str(error)
        except FlockError as error:
            self._diagnostics.warn("piece", f"dropped a malformed SubVolumePiece: {error}")
        else:
            self._error, self.heard_s = "", time.monotonic()
            self._receipts[name].publish(to_ros(PieceReceipt(name, piece.run_id, piece.sequence)))
