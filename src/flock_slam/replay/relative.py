"""Two recordings flown side by side, for the pose of B's camera in A's."""

from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from math import isfinite

import numpy as np

from flock_slam.model.errors import RecordingError, SettingsError
from flock_slam.model.samples import NS_PER_S, Frame
from flock_slam.model.settings import AgentSettings
from flock_slam.model.wire import decode, encode
from flock_slam.pair.relative.estimator import DISTANCE_M, RelativeEstimator, RelativePose
from flock_slam.pair.relative.views import PairView, ViewMaker
from flock_slam.pair.relative.warm_up import warm_up_relative
from flock_slam.recordings.opening import cut
from flock_slam.recordings.recording import Recording
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.replay.stopwatch import Stopwatch
from flock_slam.report.relative_log import RelativeLog, Snapshot, trajectory_of, true_relative

_JITTER_NS = 1_000_000  # of stamps
_TAIL_NS = NS_PER_S // 5  # B flies on this long past A's last image, which it has to bracket
_LONGEST_OFFSET_S = 4e9  # two clocks may differ by the age of the epoch
_RECENT_FRAMES = 8


class _Uav:
    """An odometry that makes views. Their stamps are its recording's, less `offset_ns`."""

    def __init__(
        self, name: str, recording: Recording, settings: AgentSettings, offset_ns: int
    ) -> None:
        self.driver = AgentDriver(Flight(name, recording), settings, mapping=False)
        self.recent: deque[Frame] = deque(maxlen=_RECENT_FRAMES)
        self.views, self.mounted, self.watch = 0, recording.rig.cameras[0], Stopwatch()
        self._maker, self._offset_ns = ViewMaker(name, self.mounted), offset_ns

    @property
    def next_ns(self) -> float:
        due_ns = self.driver.next_ns
        if due_ns is None:
            return float("inf")
        return due_ns + self.driver.first_stamp_ns - self._offset_ns

    def step(self) -> PairView | None:
        (frame, output), agent = self.driver.step(), self.driver.agent
        if output is None:
            return None
        self.recent.append(Frame(frame.stamp_ns - self._offset_ns, frame.image))
        self.views += 1
        with self.watch("describing"):
            return self._maker.make(self.recent[-1], agent.tracks, output, agent.time_offset_s)


def side_by_side(
    a: Recording,
    b: Recording,
    offset_s: float,
    start_s: float = 0.0,
    duration_s: float | None = None,
) -> tuple[Recording, Recording, int]:
    """The parts to play, and by how many nanoseconds B's stamps are then ahead of A's.

    `start_s` and `duration_s` cut A. Recordings of different times count from their first images.
    """
    if not (isfinite(offset_s) and abs(offset_s) < _LONGEST_OFFSET_S):
        raise SettingsError(f"--offset is {offset_s:g}; give the seconds by which B is ahead of A")
    for each in (a, b):
        if not each.rig.has_imu:
            raise RecordingError(f"{each.path} has no IMU; the distance needs odometry in metres")
    offset_ns, stamps_ns = round(offset_s * NS_PER_S), b.frame_stamps_ns
    (first_a, last_a), (first_b, last_b) = (r.frame_stamps_ns[[0, -1]].tolist() for r in (a, b))
    if not any(first_b <= last_a + ns and first_a + ns <= last_b for ns in (0, offset_ns)):
        offset_ns += first_b - first_a
        b.warnings.append("its stamps are of another time than A's, so both count from their start")
    a = cut(a, start_s, duration_s)
    first_a, last_a = a.frame_stamps_ns[[0, -1]].tolist()
    shared_ns = stamps_ns - offset_ns
    kept = (shared_ns >= first_a - _JITTER_NS) & (shared_ns <= last_a + _TAIL_NS)
    if not kept.any() or shared_ns[kept][0] > last_a:
        raise SettingsError(
            f"with --offset {offset_s:g}, {b.path} ({(last_b - first_b) / NS_PER_S:.1f} s long) "
            "has no image while A flies; give a smaller offset"
        )
    during = a.frame_stamps_ns <= shared_ns[kept][-1] + _JITTER_NS
    return (
        replace(a, frame_stamps_ns=a.frame_stamps_ns[during]),
        replace(b, frame_stamps_ns=stamps_ns[kept]),
        offset_ns,
    )


def fly_pair(
    a: Recording,
    b: Recording,
    offset_ns: int,
    settings: AgentSettings,
    distance_m: float = DISTANCE_M,
    progress: Callable[[str, int], None] = lambda phase, done: None,
) -> RelativeLog:
    """Run both odometries and the estimator on what `side_by_side` has cut."""
    watch, sent = Stopwatch(), 0
    estimator = RelativeEstimator(distance_m, timer=watch)
    progress("loading", 0)
    warm_up_relative()
    first_ns = max(int(a.frame_stamps_ns[0]), int(b.frame_stamps_ns[0]) - offset_ns)
    duration_s = (int(a.frame_stamps_ns[-1]) - first_ns) / NS_PER_S
    log = RelativeLog((str(a.path), str(b.path)), offset_ns / NS_PER_S, first_ns, duration_s)
    own, peer = _Uav("A", a, settings, 0), _Uav("B", b, settings, offset_ns)
    with closing(own.driver), closing(peer.driver):
        while isfinite((uav := min(own, peer, key=lambda each: each.next_ns)).next_ns):
            view = uav.step()
            progress("flying", own.driver.frames + peer.driver.frames)
            if view is None:
                continue
            with watch("link"):
                if uav is peer:
                    packet = encode(view)
                    sent += len(packet)
                    poses = estimator.add_peer(decode(packet, PairView))
                else:
                    poses = estimator.add_own(view)
            log.poses += poses
            if poses and len(poses[-1].matches):
                _keep_snapshot(log, poses[-1], own, peer)
    _conclude(log, estimator, own, peer)
    log.cpu_ms = {stage: 1000 * seconds / log.pairs for stage, seconds in watch.seconds.items()}
    log.cpu_ms["describing"] = sum(1000 * uav.watch.total_s / uav.views for uav in (own, peer))
    log.bytes_a_second = sent / peer.views * NS_PER_S / float(np.median(np.diff(b.frame_stamps_ns)))
    if a.truth and b.truth:
        stamps_ns, cameras = trajectory_of(log.poses).stamps_ns, (own.mounted, peer.mounted)
        log.truth = true_relative(stamps_ns, (a.truth, b.truth), cameras, offset_ns) or None
    return log


def _keep_snapshot(log: RelativeLog, pose: RelativePose, own: _Uav, peer: _Uav) -> None:
    """Hold on to the first images with landmarks past mid-flight, or else the last."""
    if log.snapshot is None or 2 * log.snapshot.time_s < log.duration_s:
        a, b = (min(u.recent, key=lambda f: abs(f.stamp_ns - pose.stamp_ns)) for u in (own, peer))
        pixels = (
            own.mounted.camera.pixels_of(pose.matches[:, :2]),
            peer.mounted.camera.pixels_of(pose.matches[:, 2:]),
        )
        log.snapshot = Snapshot(
            (pose.stamp_ns - log.first_ns) / NS_PER_S, (a.image, b.image), pixels
        )


def _conclude(log: RelativeLog, estimator: RelativeEstimator, *uavs: _Uav) -> None:
    """Note what happened; a run with no pose is an error that says why."""
    log.starts, log.pairs = estimator.events, estimator.pairs
    for driver, views in ((uav.driver, uav.views) for uav in uavs):
        recording = driver.flight.recording
        if not views:
            raise RecordingError(
                f"{driver.name}'s odometry never started in {driver.frames} images of "
                f"{recording.path}; it needs texture in view, and half a second at rest or some "
                "seconds of manoeuvres"
            )
        log.warnings += [f"{driver.name}: {warning}" for warning in recording.warnings]
        log.warnings += driver.agent.take_warnings()
        log.odometry_cpu_ms += 1000 * driver.watch.total_s / driver.frames
    if not log.pairs:
        raise RecordingError("the two odometries never ran at the same time; play a longer part")
    if not log.poses:
        raise RecordingError(
            f"A and B share no view in any of {log.pairs} pairs of images; they must see one scene "
            "from about the same side at the same time, so check --offset"
        )
    if not any(pose.converged for pose in log.poses):
        log.warnings.append("the distance stayed a guess: the UAVs must move for it to show")
    if coasting := sum(pose.coasting for pose in log.poses):
        log.warnings.append(
            f"the views did not overlap for {coasting} of {len(log.poses)} poses, which rest on "
            "odometry alone"
        )
