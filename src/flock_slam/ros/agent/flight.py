"""Sensor streams, as they happen to arrive, put in order for an `Agent`. It needs no ROS."""

import secrets
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import hypot, isfinite
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.agent.agent import Agent
from flock_slam.geometry.arrays import Array
from flock_slam.model.depth import DepthCamera
from flock_slam.model.results import AgentOutput
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples, Odometry, Trajectory
from flock_slam.model.settings import AgentSettings
from flock_slam.model.status import OdometryStatus
from flock_slam.recordings.formats.images import decode_message
from flock_slam.ros.agent.easing import Easing
from flock_slam.ros.agent.forecast import Forecast
from flock_slam.ros.common.clock import JumpWatch
from flock_slam.runtime.outputs import write_calibration, write_odometry, write_runs
from flock_slam.runtime.runs import PoseLog, in_one_frame
from flock_slam.store.spill import DiskSpill

COAST_NS = NS_PER_S // 2  # odometry leads the images by this much, if they are only late
_LONGEST_GAP_NS = 30 * NS_PER_S  # at rest the filter would coast, and hold its samples, for ever
_LEAD_IN_NS = NS_PER_S  # of IMU before a run's first image
_SMALL_STEP_NS = NS_PER_S // 10
_HELD_SAMPLES = 120_000  # while no image comes: two minutes at 1 kHz
_SHOWN_POSES = 4000  # kept for the path topic, when no file needs them all
_FORCE_SMOOTHING = 0.01

_Sample = tuple[int, tuple[float, ...]]  # a stamp, then gyro and accelerometer


def _plain_frame(stamp_ns: int, message: Any) -> Frame:
    return Frame(stamp_ns, decode_message(message))


@dataclass(frozen=True)
class Sight:
    """What of a rig is used, whether it gives metres with no IMU, and how to decode its frames."""

    cameras: int = 1
    depth: DepthCamera | None = None
    metric: bool = False
    frame_of: Callable[[int, Any], Frame] = _plain_frame


@dataclass(eq=False)
class Run:
    """An agent from its start to a reset. Each time it loses tracking, it takes the next run id."""

    agent: Agent
    first_id: int
    logs: dict[int, PoseLog] = field(default_factory=dict)
    # `T_map_origin` by the newest feedback, which may follow the last image.
    origins: dict[int, Array] = field(default_factory=dict)
    map_ids: dict[int, int] = field(default_factory=dict)  # likewise
    newest: AgentOutput | None = None
    frame_ns: int | None = None  # the newest image's instant, on the IMU's clock
    imu_ns: int = -1  # the newest sample that the agent has
    reported_ns: int = -1  # of the newest odometry; the agent may yet move a stamp back
    easing: Easing = field(default_factory=Easing)
    coasted_out: bool = False  # it has grown too uncertain since the newest image

    def owns(self, run_id: int) -> bool:
        return self.first_id <= run_id <= self.agent.run_id


@dataclass
class Counts:
    """What became of the input."""

    frames: int = 0
    overloaded: int = 0  # images dropped because the agent was busy
    unmatched: int = 0  # images dropped because the IMU or the odometry had not come
    unusable: int = 0  # samples that were not finite, or not later than the one before
    rewinds: int = 0


class Flight:
    """Queues images, IMU and perhaps another system's poses, and feeds the present run.

    Only images are ever dropped to keep up. `rig` and `sight` may be set late, by CameraInfo.
    `out` is the folder that the poses will be written to, and where a backlog of keyframes waits.
    """

    def __init__(
        self,
        name: str,
        settings: AgentSettings,
        image_queue: int,
        external_odometry: bool,
        out: Path | None = None,
        mapping: bool = True,
        thin: bool = False,
        mask: Array | None = None,
    ) -> None:
        self.rig: Rig | None = None
        self.sight = Sight()
        self.runs: list[Run] = []
        self.run: Run | None = None
        self.counts = Counts()
        self.force_m_s2: float | None = None  # the accelerometer's usual magnitude
        self.newest_ns: dict[str, int] = {}  # of each stream
        self.last_jump = ""  # of the stamps, in words
        self.forecast = Forecast(np.eye(4))
        self._forecasted = 0  # so many of the oldest samples are reported, and the agent lacks them
        self._jumps = JumpWatch()
        self._newest_values: tuple[float, ...] = ()
        self._name, self._settings, self._mapping = name, settings, mapping
        self._thin, self.mask = thin, mask
        self._spill, self._most_poses = DiskSpill(out), None if out else _SHOWN_POSES
        self._image_queue, self._external = image_queue, external_odometry
        self._images: deque[tuple[int, Any, int]] = deque()
        self._imu: deque[_Sample] = deque(maxlen=_HELD_SAMPLES)
        self._poses: deque[tuple[int, Array]] = deque(maxlen=_HELD_SAMPLES)

    @property
    def metric(self) -> bool:
        """Whether its odometry is in metres."""
        return self.sight.metric or (self.rig is not None and self.rig.has_imu)

    @property
    def waiting_images(self) -> int:
        return len(self._images)

    @property
    def ready(self) -> bool:
        """Whether the oldest image has all that it needs."""
        if not self._images or self.rig is None:
            return False
        if not self.rig.has_imu:
            return True
        stamp_ns = self._images[0][0]
        if self._external and self.newest_ns.get("odometry", -1) < stamp_ns:
            return False
        return self.newest_ns.get("imu", -1) >= self._present_run().agent.imu_wanted_ns(stamp_ns)

    def add_imu(self, stamp_ns: int, gyro_accel: tuple[float, ...]) -> None:
        finite, back_ns = isfinite(sum(gyro_accel)), self.newest_ns.get("imu", -1) - stamp_ns
        # New values under an old stamp are a burst or a small step, which the agent sorts out.
        unsorted = finite and 0 <= back_ns < _SMALL_STEP_NS and gyro_accel != self._newest_values
        if (unsorted and back_ns == 0) or self._admit("imu", stamp_ns, finite) or unsorted:
            self._imu.append((stamp_ns, gyro_accel))
            self._newest_values = gyro_accel
            force = hypot(*gyro_accel[3:])
            usual = force if self.force_m_s2 is None else self.force_m_s2
            self.force_m_s2 = usual + _FORCE_SMOOTHING * (force - usual)

    def add_pose(self, stamp_ns: int, T_odom_imu: Array | None) -> None:
        if self._admit("odometry", stamp_ns, T_odom_imu is not None) and T_odom_imu is not None:
            self._poses.append((stamp_ns, T_odom_imu))

    def add_image(self, stamp_ns: int, message: Any, received_ns: int) -> None:
        """`message` is decoded only when its turn comes."""
        if not self._admit("image", stamp_ns, True):
            return
        if len(self._images) == self._image_queue:
            if self.ready:
                self.counts.overloaded += 1
            else:
                self.counts.unmatched += 1
            self._images.popleft()
        self._images.append((stamp_ns, message, received_ns))

    def follow_imu(
        self, report: Callable[[Odometry], None], report_forecast: Callable[[], None] | None = None
    ) -> None:
        """Carry the state on through the new IMU samples, and `report` it at each.

        Wherever that is simple it goes by `forecast`, and calls `report_forecast` instead.
        """
        run, samples, forecast = self.run, self._imu, self.forecast
        if run is None or run.frame_ns is None or run.newest is None:
            return
        until_ns, soon_ns = run.frame_ns + self._lead_ns(), run.frame_ns + COAST_NS // 2
        while self._forecasted < len(samples) and not run.coasted_out:
            stamp_ns, values = samples[self._forecasted]
            if stamp_ns > until_ns:
                break
            if report_forecast and stamp_ns < soon_ns and forecast.step(stamp_ns, values):
                self._forecasted, run.reported_ns = self._forecasted + 1, stamp_ns
                report_forecast()
                continue
            self._end_forecast(run)
            count, self._forecasted = self._forecasted + 1, 0
            self._give_imu(run, [samples.popleft() for _ in range(count)])
            if (odometry := run.agent.predict()) is None:
                run.coasted_out = True
            elif odometry.stamp_ns > run.reported_ns:
                run.reported_ns = odometry.stamp_ns
                report(run.easing.eased(odometry))
                if report_forecast and (start := run.agent.prediction()):
                    forecast.begin(start, run.easing.offset)

    def _end_forecast(self, run: Run) -> None:
        if (last := self.forecast.end()) is not None:
            run.easing.note(*last)

    def _lead_ns(self) -> int:
        """How far past the newest image the odometry may go.

        If images wait, the agent merely lags, and leaves the lead to them: they will correct the
        pose. If none does, the camera has a gap, and the filter coasts until it is too uncertain.
        Another system's poses come with no covariance that could tell that.
        """
        if len(self._images) > 1:
            return COAST_NS // 2
        return COAST_NS if self._images or self._external else _LONGEST_GAP_NS

    @property
    def status(self) -> OdometryStatus:
        """Of the odometry that `follow_imu` reports."""
        run = self.run
        if run is None or run.frame_ns is None:
            return OdometryStatus("starting", lacking="images, IMU samples and a calibration")
        status, imu_ns = run.agent.status, self.newest_ns.get("imu")
        if run.newest is None or imu_ns is None:
            return status
        if imu_ns - run.frame_ns > COAST_NS:
            follows = (
                imu_ns - max(run.imu_ns, run.reported_ns) < _SMALL_STEP_NS and not run.coasted_out
            )
            return replace(status, state="coasting" if follows else "lost", lacking="images")
        if self.newest_ns.get("image", imu_ns) - imu_ns > NS_PER_S:
            return replace(status, state="lost", lacking="IMU samples")
        return status

    def process_image(self) -> tuple[AgentOutput | None, int]:
        """Once `ready`: the agent's output for the oldest image, and when that image arrived."""
        run = self._present_run()
        stamp_ns, message, received_ns = self._images.popleft()
        frame, wanted_ns = self.sight.frame_of(stamp_ns, message), run.agent.imu_wanted_ns(stamp_ns)
        if run.frame_ns is None and self.rig and self.rig.has_imu:
            while self._imu and self._imu[0][0] < wanted_ns - _LEAD_IN_NS:
                self._imu.popleft()
            if not self._imu or self._imu[0][0] > wanted_ns:
                self.counts.unmatched += 1
                return None, received_ns
        self._end_forecast(run)
        held = len(self._imu)
        while self._imu and run.imu_ns < wanted_ns:
            samples = [self._imu.popleft()]
            while self._imu and samples[-1][0] < wanted_ns:
                samples.append(self._imu.popleft())
            self._give_imu(run, samples)
            wanted_ns = run.agent.imu_wanted_ns(stamp_ns)
        self._forecasted = max(self._forecasted - (held - len(self._imu)), 0)
        self._give_poses(run, stamp_ns)
        output = run.agent.process(frame)
        run.frame_ns, run.newest, run.coasted_out = wanted_ns, output, False
        self.counts.frames += 1
        if output is not None:
            run.logs.setdefault(output.run_id, PoseLog(self._most_poses)).add(stamp_ns, output)
        return output, received_ns

    def end_run(self) -> None:
        """Close the present trajectory. The next image begins another, with a new run id."""
        if self.run is not None:
            if self.run.logs:
                self.run.agent.finish()
            else:
                self.runs.remove(self.run)
        self.run, self._forecasted = None, 0
        self.forecast.end()

    def write(self, folder: Path) -> None:
        """odometry.tum and live.tum; trajectories in other frames as odometry_N.tum, etc."""
        logs = [(log, run.origins.get(key)) for run in self.runs for key, log in run.logs.items()]
        if logs:
            write_odometry(folder, self._name, [log for log, _ in logs])
            live = [log.live(T_map_origin) for log, T_map_origin in logs]
            map_ids = [run.map_ids.get(key) for run in self.runs for key in run.logs]
            write_runs(folder, self._name, "live", live, in_one_frame(live, map_ids))
        estimates = [each for run in self.runs if (each := run.agent.calibration)]
        if estimates:
            write_calibration(folder, self._name, estimates[-1], "filter")

    def _present_run(self) -> Run:
        if self.run is None:
            assert self.rig is not None
            run_id = secrets.randbits(63)
            agent = Agent(
                self._name,
                self.rig,
                self._settings,
                run_id,
                external_odometry=self._external,
                spill=self._spill,
                mapping=self._mapping,
                thin=self._thin,
                mask=self.mask,
                cameras=self.sight.cameras,
                depth=self.sight.depth,
            )
            self.run = Run(agent, run_id)
            self.runs.append(self.run)
        return self.run

    def _admit(self, stream: str, stamp_ns: int, finite: bool) -> bool:
        newest_ns = self.newest_ns.get(stream, -1)
        if finite and (jump := self._jumps.jump_in(stream, stamp_ns, self.newest_ns)):
            self.last_jump = jump
            self.counts.rewinds += 1
            self.end_run()
            for held in (self._images, self._imu, self._poses, self.newest_ns):
                held.clear()
        elif not finite or stamp_ns <= newest_ns:
            self.counts.unusable += 1
            return False
        self.newest_ns[stream] = stamp_ns
        return True

    def _give_imu(self, run: Run, samples: list[_Sample]) -> None:
        stamps_ns, rows = zip(*samples, strict=True)
        values = np.array(rows)
        run.agent.add_imu(ImuSamples(np.array(stamps_ns), values[:, :3], values[:, 3:]))
        run.imu_ns = stamps_ns[-1]

    def _give_poses(self, run: Run, frame_ns: int) -> None:
        poses: list[tuple[int, Array]] = []
        while self._poses and (not poses or poses[-1][0] < frame_ns):
            poses.append(self._poses.popleft())
        if poses:
            stamps_ns, transforms = zip(*poses, strict=True)
            run.agent.add_odometry(Trajectory(np.array(stamps_ns), np.array(transforms)))
