"""The server as a ROS 2 node."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flock_slam_msgs.srv import SaveMap
from std_srvs.srv import Trigger

from flock_slam.model.errors import FlockError, MessageError, SettingsError, StoreError
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, RigKeyframe, Status, Uplink
from flock_slam.model.plausibility import check_uplink
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.results import MapResult, untimed
from flock_slam.model.settings import Settings
from flock_slam.model.views import is_metric
from flock_slam.model.wire import check_size, size_of
from flock_slam.recordings.formats.ranges import read_radios
from flock_slam.report.board import Board
from flock_slam.report.layout import MAP, REPORT, trajectory_file
from flock_slam.ros import names
from flock_slam.ros.common.diagnostics import (
    ERROR,
    OK,
    PERIOD_S,
    WARN,
    Diagnostics,
    Finding,
    Meter,
)
from flock_slam.ros.common.inputs import PATIENCE_S, similar_topics
from flock_slam.ros.common.link import from_ros, ros_type
from flock_slam.ros.common.loop import Every, Loop, running
from flock_slam.ros.common.transport import use_small_datagrams
from flock_slam.ros.options import ServerOptions, address_of, prepare_out
from flock_slam.ros.parameters import declare, warn_of_unknown
from flock_slam.ros.server.members import Member
from flock_slam.ros.server.optimising import Optimiser
from flock_slam.ros.server.topics import MapTopics
from flock_slam.ros.server.watching import watching_agents
from flock_slam.runtime.outputs import check_name, write_map
from flock_slam.runtime.pool import Pool
from flock_slam.runtime.reporting import FlownMap
from flock_slam.runtime.retrieval import index_for
from flock_slam.runtime.web import WebServer
from flock_slam.server.peers import MAX_AGENTS
from flock_slam.server.warm_up import warm_up
from flock_slam.store.map_store import MapStore

if TYPE_CHECKING:
    from flock_slam.ros.server.meshing import TeamMesher

_DEPTH = 500  # for all agents together; what overflows is resent
_IMAGE_DEPTH = 100
_MAX_WAITING_BYTES = 256 * 2**20  # likewise
_IDLE_S = 0.05
_SIDE_BY_SIDE = 16  # keyframes between two turns at feedback
_VIEW_PERIOD_S = 2.0
_BACKLOG = 20  # waiting keyframes: several seconds of a small team's flight
# Stopped together with its agents, the server waits for their last keyframes.
_QUIET_S, _LONGEST_LINGER_S = 2.0, 10.0


def run_server(options: ServerOptions, settings: Settings, ros_arguments: Sequence[str]) -> None:
    """Run until SIGINT or SIGTERM. ROS parameters override `options` and `settings`."""
    use_small_datagrams()
    with running("server", names.TEAM, ros_arguments) as loop, ExitStack() as stack:
        options = declare(loop.node, options)
        own = declare(loop.node, settings.server, "server.")
        warn_of_unknown(loop.node)
        board, log = Board(), loop.node.get_logger()
        if options.web:
            web = stack.enter_context(closing(WebServer(*address_of(options.web), board)))
            log.info(f"the live page is at {web.url}")
            stack.enter_context(watching_agents(loop.node, board, options.map_frame))
        log.info("loading kernels; a first start compiles them, unless `flock-slam compile` has")
        loop.prepare(warm_up, lambda: None)
        settings = settings.model_copy(update={"server": own})
        stack.enter_context(closing(ServerNode(loop, options, settings, board))).run()


class ServerNode:
    """Moves link messages through a `Server`. Whoever sends one is a member of the team."""

    def __init__(
        self, loop: Loop, options: ServerOptions, settings: Settings, board: Board | None = None
    ) -> None:
        node, self._board = loop.node, board or Board()
        self._loop, self._log, self._settings = loop, node.get_logger(), settings
        if options.mesh and options.localize_only:
            raise SettingsError("a server that only localises makes no mesh; leave one of them out")
        self._out = prepare_out(options.out)
        self._file = None if self._out is None else self._out / MAP
        start = Path(options.map).expanduser() if options.map else None
        index = index_for(options.vocabulary)
        radios = read_radios(Path(options.anchors).expanduser() if options.anchors else None)
        with ExitStack() as unless_begun:
            pool = unless_begun.enter_context(Pool(options.workers or None, options.cluster, True))
            given = start, options.localize_only, self._file, untimed, index, radios
            self._store = MapStore(settings.server, *given, pool.run, background=True)
            unless_begun.pop_all()
        self._server, began = self._store.server, self._store.result(frames=False)
        if began.trajectories:
            verb = "localises in" if options.localize_only else "continues"
            count = sum(len(each.keyframes) for each in began.trajectories)
            source = self._file if self._store.resumed else start
            self._log.info(f"the server {verb} {source}, of {count} keyframes")
        self._disk_error, self._waiting_bytes = "", 0
        self._warned: list[str] = []
        self._members: dict[str, Member] = {}
        self._waiting: dict[tuple[str, int, int], Keyframe] = {}  # a resend takes no second place
        self._keyframe_s = self._listened_s = 0.0
        self._reports, self._views = Every(PERIOD_S), Every(_VIEW_PERIOD_S)
        self._keyframes, self._malformed = Meter(), 0
        self._junctions = len(began.merges), len(began.loops)
        self._diagnostics = Diagnostics(node, "server")
        self._topics = MapTopics(node, options.map_frame)
        self._mesher: TeamMesher | None = None
        if options.mesh:
            from flock_slam.ros.server import meshing

            self._mesher = meshing.TeamMesher(loop, self._out, options.map_frame, self._diagnostics)
        plain, of_rig = (partial(self._on_keyframe, kind) for kind in (Keyframe, RigKeyframe))
        loop.subscribe(ros_type(Keyframe), names.KEYFRAMES_TOPIC, _DEPTH, plain)
        loop.subscribe(ros_type(RigKeyframe), names.RIG_KEYFRAMES_TOPIC, _DEPTH, of_rig)
        loop.subscribe(ros_type(KeyframeImage), names.IMAGES_TOPIC, _IMAGE_DEPTH, self._on_image)
        loop.subscribe(ros_type(Status), names.STATUS_TOPIC, _DEPTH, self._on_status)
        loop.subscribe(ros_type(RangeReport), names.RANGES_TOPIC, _DEPTH, self._on_ranges)
        node.create_service(SaveMap, "save_map", self._on_save)
        node.create_service(Trigger, "optimise", self._on_optimise)
        self._optimiser = Optimiser(self._server, self._log.error, pool)
        self._ready_s = time.monotonic()  # loading a map may have taken a while

    def close(self) -> None:
        self._optimiser.close()
        if self._mesher is not None:
            self._mesher.close()
        self._store.close()

    @property
    def _has_map(self) -> bool:
        return bool(self._store.result(frames=False).trajectories)

    @property
    def _busy_s(self) -> float:
        """When the last keyframe or sub-volume came."""
        return max(self._keyframe_s, self._mesher.heard_s if self._mesher else 0.0)

    def run(self) -> None:
        loop = self._loop
        self._log.info(f"the server reads {names.KEYFRAMES_TOPIC} and {names.RIG_KEYFRAMES_TOPIC}")
        try:
            while not loop.stopping:
                self._step()
            end_s = time.monotonic() + _LONGEST_LINGER_S
            self._keyframe_s = time.monotonic() if self._members else 0.0
            while not loop.hurried and self._listened_s < min(end_s, self._busy_s + _QUIET_S):
                self._step()
            while self._waiting and not loop.hurried:
                self._step(listening=False)
            if self._out is not None and self._has_map:
                self._finish(self._out)
        finally:
            if self._out is not None and self._has_map:
                self._log.info(self._save(self._out, with_report=True))
        if not self._has_map:
            if self._file is not None:
                self._file.unlink(missing_ok=True)
            self._log.warning("no keyframe came, so there is no map to write")

    def _finish(self, out: Path) -> None:
        self._board.phase = "ending, with a last optimisation"
        self._save(out)  # in case the process is killed before the optimisation ends
        self._log.info("final optimisation; a second Ctrl-C skips it")
        self._server.request_optimisation()
        while self._optimiser.poll() and not self._loop.hurried:
            time.sleep(0.0 if self._optimiser.has_work else _IDLE_S)
        if self._mesher is not None:
            self._mesher.finish(self._store.result(frames=False))

    def _step(self, listening: bool = True) -> None:
        if listening:
            self._loop.turn(0.0 if self._waiting or self._optimiser.has_work else _IDLE_S)
            self._listened_s = time.monotonic()
        firsts = {key[0]: key for key in reversed(self._waiting)}  # each agent's oldest
        oldest = [key for key in self._waiting if firsts[key[0]] == key][:_SIDE_BY_SIDE]
        keyframes = [self._waiting.pop(key) for key in oldest]
        self._waiting_bytes -= sum(map(size_of, keyframes))
        self._take(*keyframes)
        self._optimiser.poll()
        answers: list[Feedback | Correction] = [*self._store.feedback(time.monotonic_ns())]
        for answer in answers + self._server.corrections():
            if answer.agent in self._members:
                self._members[answer.agent].send(answer)
        if self._reports.due():
            result = self._store.result(frames=False)
            self._announce(result)
            if self._mesher is not None:
                self._mesher.tend(result, self._optimiser.finished)
            self._diagnostics.publish(findings := self._findings(result))
            self._show(result, findings)
            if self._views.due() and self._topics.watched:
                self._topics.publish(result)

    def _show(self, result: MapResult, findings: Sequence[Finding]) -> None:
        problems = [each.message for each in findings if each.level in (WARN, ERROR)]
        self._board.note_problems([*problems, *self._warned, *map(str, result.near_misses)])
        self._board.note_map(result, self._store.inherited_runs)
        self._board.phase = "optimising" if self._optimiser.busy else "running"

    def _on_keyframe(self, kind: type[Keyframe], received: Any, received_ns: int) -> None:
        if (keyframe := self._admit(kind, received)) is not None:
            self._members[keyframe.agent].metric_odometry = is_metric(keyframe)
            key = keyframe.agent, keyframe.run_id, keyframe.sequence
            if key not in self._waiting and self._waiting_bytes < _MAX_WAITING_BYTES:
                self._waiting[key] = keyframe
                self._waiting_bytes += size_of(keyframe)
            self._keyframe_s = time.monotonic()

    def _on_image(self, received: Any, received_ns: int) -> None:
        if (image := self._admit(KeyframeImage, received)) is not None:
            self._take(image)

    def _on_status(self, received: Any, received_ns: int) -> None:
        if (status := self._admit(Status, received)) is not None:
            self._take(status)

    def _on_ranges(self, received: Any, received_ns: int) -> None:
        if (report := self._admit(RangeReport, received)) is not None:
            self._members[report.agent].expect_corrections()
            if len(report.pose_stamps_ns):
                self._keyframe_s = time.monotonic()
            self._take(report)

    def _admit(self, kind: type[Uplink], received: Any) -> Any:
        try:
            message = from_ros(kind, received)
            check_name(name := names.check_agent_name(received.agent))
            check_size(size_of(message))
            check_uplink(message)
            if name not in self._members and len(self._members) >= MAX_AGENTS:
                raise MessageError(f"{name} is one agent too many: a server takes {MAX_AGENTS}")
        except FlockError as error:
            self._reject(kind, error)
            return None
        if name not in self._members:
            self._members[name] = Member(self._loop.node, name)
            self._topics.add_agent(name)
        self._members[name].hear(size_of(message))
        self._board.note_heard(name)
        return message

    def _take(self, *messages: Uplink) -> None:
        refused = self._server.receive_all(messages)
        for message in messages:
            if not any(message is each for each, _ in refused):
                self._keyframes.add(isinstance(message, Keyframe))
                if isinstance(message, KeyframeImage) and message.camera == 0:
                    self._board.note_image(message)
        failures = [error for _, error in refused if isinstance(error, StoreError)]
        for message, error in refused:
            if error not in failures:
                self._reject(type(message), error)
        try:
            self._store.tend()
        except StoreError as error:
            failures.append(error)
        if failures:
            self._disk_error = str(failures[-1])
            self._diagnostics.warn("file", self._disk_error)
        elif messages and not self._store.is_failing:
            self._disk_error = ""

    def _reject(self, kind: type[Uplink], error: FlockError) -> None:
        self._malformed += 1
        self._diagnostics.warn("malformed", f"dropped a malformed {kind.__name__}: {error}")

    def _announce(self, result: MapResult) -> None:
        for warning in (*self._server.warnings, *(result.ranges.doubts if result.ranges else ())):
            if warning not in self._warned:
                self._warned.append(warning)
                self._log.warning(warning)
        merges, loops = self._junctions
        for each in result.merges[merges:]:
            self._log.info(f"merged the maps of {each.agent} and {each.other_agent}")
        for each in result.loops[loops:]:
            self._log.info(f"closed a loop between {each.agent} and {each.other_agent}")
        self._junctions = len(result.merges), len(result.loops)
        for member in self._members.values():
            member.note_silence(self._listened_s)

    def _findings(self, result: MapResult) -> list[Finding]:
        maps = {
            "maps": len(result.map_ids),
            "keyframes": sum(len(each.keyframes) for each in result.trajectories),
            "points": len(result.points),
            "merges": len(result.merges),
            "loops": len(result.loops),
            "optimisations": self._optimiser.finished,
            "nearest_misses": "; ".join(map(str, result.near_misses)) or "none",
        }
        findings = [
            Finding("maps", OK, "optimising" if self._optimiser.busy else "idle", maps),
            self._link_finding(),
            self._file_finding(),
            *([self._mesher.finding()] if self._mesher else []),
        ]
        map_ids = {each.agent: each.map_id for each in result.trajectories}
        waiting = Counter(name for name, _, _ in self._waiting)
        for name, member in self._members.items():
            self._board.note_link(name, waiting[name], up_kB_s := member.bytes_up.rate() / 1e3)
            findings.append(member.finding(map_ids.get(name), up_kB_s))
        return findings

    def _file_finding(self) -> Finding:
        if self._disk_error:
            return Finding("file", ERROR, f"{self._disk_error}. Agents keep what is not stored")
        return Finding("file", OK, str(self._file or "none: without --out, maps end with the node"))

    def _link_finding(self) -> Finding:
        values = {
            "agents": sum(member.present for member in self._members.values()),
            "keyframes_hz": self._keyframes.rate(),
            "waiting_keyframes": len(self._waiting),
            "malformed_messages": self._malformed,
        }
        node, topic = self._loop.node, self._loop.node.resolve_topic_name(names.KEYFRAMES_TOPIC)
        if not self._members and time.monotonic() - self._ready_s > PATIENCE_S:
            if node.count_publishers(topic) or node.count_publishers(names.RIG_KEYFRAMES_TOPIC):
                return Finding("link", OK, "an agent is found, and has sent nothing yet", values)
            kinds = ros_type(Keyframe), ros_type(RigKeyframe)
            similar = ", ".join(similar_topics(node, topic, kinds)) or "none"
            message = (
                f"waiting for {topic}: no agent publishes it; similar topics: {similar}. "
                "Agents need the same ROS_DOMAIN_ID"
            )
            return Finding("link", WARN, message, values)
        if len(self._waiting) > _BACKLOG:
            return Finding("link", WARN, f"behind: {len(self._waiting)} keyframes wait", values)
        return Finding("link", OK, "keeping up", values)

    def _save(self, folder: Path, with_report: bool = False) -> str:
        traffic = {
            name: {
                "bytes_up": member.bytes_up.total,
                "bytes_down": member.bytes_down.total,
                "truth": trajectory_file(folder, name, "truth").is_file(),
                **({"metric_odometry": True} if member.metric_odometry else {}),
            }
            for name, member in self._members.items()
        }
        store, mesher = self._store, self._mesher
        store.write(folder / MAP)
        summary = write_map(
            folder,
            result := store.result(),
            self._settings,
            traffic,
            [*self._server.warnings, *(mesher.warnings if mesher else ())],
            store.inherited_runs,
            mesher.write(folder) if mesher else None,
        )
        if with_report:
            try:
                flown = FlownMap(result, store.inherited_runs, self._server.save())
                flown.report(folder, folder / REPORT)
            except (FlockError, OSError) as error:  # such as a truth.tum that cannot be read
                self._log.error(f"no report: {error}; mend that, and run `flock-slam report`")
        apart = "".join(f"; {each}" for each in result.near_misses)
        return (
            f"wrote {summary['maps']} map(s) of {summary['keyframes']} keyframes to {folder}{apart}"
        )

    def _on_save(self, request: Any, response: Any) -> Any:
        try:
            if not self._has_map:
                response.message = "no keyframe has come, so there is no map to write"
            elif (folder := prepare_out(request.directory) or self._out) is None:
                response.message = "give a directory: the server was started without --out"
            else:
                response.message, response.success = self._save(folder), True
        except (FlockError, OSError) as error:
            response.message = str(error)
        self._log.info(response.message)
        return response

    def _on_optimise(self, request: Any, response: Any) -> Any:
        self._server.request_optimisation()
        response.success, response.message = True, "started; /diagnostics shows when it is idle"
        return response
