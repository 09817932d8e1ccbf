"""Follows an agent's odometry across its restarts: its state, its counters, and what to warn of."""

from flock_slam.agent.odometry import OdometrySource
from flock_slam.agent.sensors.notices import Notices
from flock_slam.model.samples import NS_PER_S
from flock_slam.model.status import OdometryStatus

_PATIENCE_S = 5.0  # with no pose, before it says what is lacking
_NOTABLE_COASTING_S = 1.0
_NO_IMU = (
    "IMU samples from the time of the images: check their topic, and that one clock stamps both"
)


class Supervisor:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._restarts, self._earlier_failures = 0, 0
        self._has_started, self._skips_frames = False, False
        self._posed_ns: int | None = None  # the last frame with a pose, or else the first of all
        self._tracked_ns = 0

    def status(self, source: OdometrySource) -> OdometryStatus:
        health = source.health
        counts = self._restarts, self._earlier_failures + health.failed_updates
        if source.motion is not None and not health.lost:
            return OdometryStatus("coasting" if health.coasting else "tracking", *counts)
        lacking = _NO_IMU if self._skips_frames else health.lacking
        return OdometryStatus("lost" if self._has_started else "starting", *counts, lacking)

    def note_frame(self, stamp_ns: int, source: OdometrySource, skipped: bool = False) -> None:
        """After `source` has had the frame, or has been spared it for want of IMU samples."""
        self._skips_frames = skipped
        status = self.status(source)
        if self._posed_ns is None or source.motion is not None:
            self._posed_ns, self._has_started = stamp_ns, self._has_started or bool(source.motion)
        elif stamp_ns - self._posed_ns >= _PATIENCE_S * NS_PER_S and status.lacking:
            text = f"no pose for {_PATIENCE_S:g} s; it lacks {status.lacking}"
            self._notices.once(f"start {self._restarts}", text)
        if status.state != "coasting":
            self._tracked_ns = stamp_ns
        elif stamp_ns - self._tracked_ns >= _NOTABLE_COASTING_S * NS_PER_S:
            self._notices.once(
                "coasting",
                f"from {self._tracked_ns / NS_PER_S:.2f} s no corners could be tracked, so it went "
                "by the IMU alone; check the light, the exposure and what the camera faces",
            )
        if status.failed_updates:
            self._notices.once(
                "failed update",
                f"at {stamp_ns / NS_PER_S:.2f} s a filter update failed numerically and was left "
                "out; if that recurs, check the calibration with `flock-slam check`",
            )

    def restarted(self, failed: OdometrySource) -> OdometrySource:
        """Count the failure, and give the odometry that is to go on."""
        self._restarts += 1
        self._earlier_failures += failed.health.failed_updates
        return failed.successor()
