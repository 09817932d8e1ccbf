"""What an agent's diagnostics say, and when."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S
from flock_slam.ros.agent.flight import Counts, Flight
from flock_slam.ros.agent.link import AgentLink
from flock_slam.ros.common.diagnostics import ERROR, OK, WARN, WINDOW_S, Finding, Meter
from flock_slam.ros.common.inputs import START_PATIENCE_S, Input

LINK_PATIENCE_S = 5.0
_CLOCK_GAP_S = 2.0  # between two live streams, more than any driver's delay
_FORCE_RANGE = (0.5, 3.0)  # in g, of any flight's average
_FEW_TRACKS = 20


class AgentHealth:
    """Findings for each input, and for the sensors together, tracking, load and the link."""

    def __init__(
        self, flight: Flight, link: AgentLink, server_is_up: Callable[[], bool] = bool
    ) -> None:
        self._flight, self._link, self._server_is_up = flight, link, server_is_up
        self._poses = Meter()
        self._latencies: deque[tuple[float, float]] = deque()  # when, and how many ms
        self._before = Counts()
        self._started_s = time.monotonic()

    def note_pose(self, image_received_ns: int) -> None:
        self._poses.add()
        self._latencies.append((time.monotonic(), (time.time_ns() - image_received_ns) / 1e6))

    def findings(
        self, inputs: Sequence[Input], cameras: Sequence[Input] = (), spare: Sequence[Input] = ()
    ) -> list[Finding]:
        """Of the `inputs`, the agent needs one of the `cameras`, and all that are not `spare`."""
        stopped = [each for each in inputs if each.silent or not each.meter.total]
        flowing = all(each in spare for each in stopped)
        flowing &= not cameras or any(each not in stopped for each in cameras)
        deaf = all(each.silent for each in inputs)
        found = [*map(finding_of, inputs), self._sensors(flowing), self._tracking(flowing, deaf)]
        found += [self._load(), self._link_state()]
        self._before = replace(self._flight.counts)
        return found

    def _sensors(self, flowing: bool) -> Finding:
        flight, counts, level, message = self._flight, self._flight.counts, OK, "in order"
        force, newest_ns = flight.force_m_s2 or 0.0, flight.newest_ns
        gaps_s = {
            stream: (stamp_ns - newest_ns.get("image", stamp_ns)) / NS_PER_S
            for stream, stamp_ns in newest_ns.items()
        }
        apart = next((stream for stream, gap in gaps_s.items() if abs(gap) > _CLOCK_GAP_S), None)
        if flowing and apart:
            level = ERROR
            message = (
                f"{apart} stamps are {gaps_s[apart]:+.1f} s from the images'; "
                "stamp every sensor by one clock"
            )
        elif "imu" in newest_ns and not _FORCE_RANGE[0] < force / GRAVITY_M_S2 < _FORCE_RANGE[1]:
            level = ERROR
            message = (
                f"the IMU's acceleration is {force:.2f}, not about {GRAVITY_M_S2}; "
                "publish it in m/s^2, with gravity"
            )
        elif counts.rewinds > self._before.rewinds:
            level, message = WARN, f"the stamps {flight.last_jump}, so a new trajectory begins"
        elif counts.unusable > self._before.unusable:
            level = WARN
            message = "dropping samples that are not finite, or whose header stamps do not increase"
        values = {"acceleration_m_s2": force, "unusable_samples": counts.unusable}
        return Finding("sensors", level, message, values)

    def _tracking(self, flowing: bool, deaf: bool) -> Finding:
        run, state = self._flight.run, "no data" if deaf else self._flight.status.state
        values: dict[str, object] = {"pose_hz": self._poses.rate(), "state": state}
        if run is None or run.frame_ns is None or not flowing:
            return Finding("tracking", WARN, "waiting for data", values, logged=False)
        tracks = len(run.agent.tracks.ids)
        values |= {"tracks": tracks, "time_offset_ms": 1e3 * run.agent.time_offset_s}
        values["restarts"] = run.agent.run_id - run.first_id
        if run.newest is None:
            has_imu = self._flight.rig and self._flight.rig.has_imu
            unaided = "show it a near, textured scene" if self._flight.metric else "move the camera"
            advice = "starting: " + (
                "hold the vehicle still, or move it about" if has_imu else unaided
            )
            return Finding("tracking", WARN, advice, values, logged=False)
        if tracks < _FEW_TRACKS and self._flight.sight.cameras == 1:  # they are the first camera's
            return Finding("tracking", ERROR, f"only {tracks} corners are tracked", values)
        if state != "tracking":
            message = f"{state}: the images are missing, late or blank"
            return Finding("tracking", WARN, message, values, logged=False)
        return Finding("tracking", OK, "at rest" if run.newest.at_rest else "tracking", values)

    def _load(self) -> Finding:
        counts = self._flight.counts
        while self._latencies and time.monotonic() - self._latencies[0][0] > WINDOW_S:
            self._latencies.popleft()
        values: dict[str, object] = {
            "waiting_images": self._flight.waiting_images,
            "processed_images": counts.frames,
            "dropped_images": counts.overloaded,
            "unmatched_images": counts.unmatched,
        }
        if self._latencies:
            median, high = np.percentile([ms for _, ms in self._latencies], (50, 95)).tolist()
            values |= {"latency_median_ms": median, "latency_p95_ms": high}
        if counts.overloaded > self._before.overloaded:
            message = (
                f"overloaded: {counts.overloaded} images dropped so far, and no IMU; "
                "lower the camera's rate or resolution, or agent.corners"
            )
            return Finding("load", WARN, message, values)
        return Finding("load", OK, "keeping up", values)

    def _link_state(self) -> Finding:
        link, run = self._link, self._flight.run
        values: dict[str, object] = {
            "unacknowledged_keyframes": link.unacknowledged,
            "up_kB_s": link.bytes_up.rate() / 1e3,
            "down_kB_s": link.bytes_down.rate() / 1e3,
            "malformed_messages": link.malformed,
        }
        if run is not None and run.newest is not None and run.newest.map_id is not None:
            values["map"] = run.newest.map_id
            values["metric"] = run.newest.metric
            values["matches_to_other_agents"] = run.agent.matches_to_other_agents
        silence_s = link.silence_s
        if not link.server_found:
            message = f"no server on {link.topic}; keyframes are kept until one appears"
            loading = silence_s is None and self._server_is_up()
            discovering = time.monotonic() - self._started_s < START_PATIENCE_S
            return Finding("link", WARN, message, values, logged=not (discovering or loading))
        if silence_s is None:
            return Finding("link", OK, "server found, no feedback yet", values)
        if silence_s > LINK_PATIENCE_S and link.unacknowledged:
            message = f"no feedback for {silence_s:.0f} s; keyframes are kept until it answers"
            return Finding("link", WARN, message, values)
        return Finding("link", OK, "connected", values)


def finding_of(each: Input) -> Finding:
    values = {"topic": each.topic, "rate_hz": each.meter.rate(), "received": each.meter.total}
    if complaint := each.complaint():
        return Finding(each.parameter, ERROR, complaint, values, logged=not each.excused)
    return Finding(each.parameter, OK, "receiving" if each.meter.total else "subscribed", values)
