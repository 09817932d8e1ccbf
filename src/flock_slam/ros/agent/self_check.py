"""`flock-slam check` on an agent's last seconds, when its odometry fails. It needs no ROS."""

import os
import re
import subprocess
import sys
from collections import deque
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np

from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, Frame, ImuSamples
from flock_slam.recordings.calibration.cameras import windowed
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.formats.imu import Vector
from flock_slam.recordings.validation.flow import STEP_NS, shrink_for
from flock_slam.ros.agent.flight import Flight

_KEPT_NS = 8 * NS_PER_S  # of images; with the IMU's samples they take about 15 MB
_ENOUGH_NS = 5 * NS_PER_S
_MOST_SAMPLES = 10_000
_MOST_CHECKS = 3  # then it has said what it can
_TURNING_RAD_S = 0.05  # the gyro's scatter over tenths of a second; with less, nothing shows
_LOWEST_PRIORITY = 19
# What `check` says of the corrections that a replay makes. A node makes none.
_CORRECTION = re.compile(
    r"(,? (so|and) [a-z ]*(was|is|are) (negated|left out|taken)[a-z ]*| and was converted"
    r"|; a run starts from it)(?=;)"
)


class SelfCheck:
    """Keeps small copies of recent images. The check runs in another process, at low priority."""

    def __init__(self) -> None:
        self._frames: deque[Frame] = deque()
        self._imu: deque[tuple[int, Vector]] = deque(maxlen=_MOST_SAMPLES)
        self._running: tuple[subprocess.Popen[bytes], TemporaryDirectory[str]] | None = None
        self._run_id: int | None = None
        self._checks, self.wanted = 0, False

    def add_imu(self, stamp_ns: int, gyro_accel: Vector) -> None:
        self._imu.append((stamp_ns, gyro_accel))

    def follow(self, flight: Flight) -> None:
        """After each image. A restart, or a long wait for the first pose, calls for a check."""
        run = flight.run
        if run is None or flight.rig is None or run.agent.frame is None:
            return
        frame = run.agent.frame
        if not frame.others or frame.image.any():  # black, it stands in for a camera that stopped
            self.add_frame(frame, flight.rig)
        waits = not run.logs and len(self._frames) > 1 and self._span_ns > 0.9 * _KEPT_NS
        if waits or run.agent.run_id not in (run.first_id, self._run_id):
            self.wanted = True
        self._run_id = run.agent.run_id

    @property
    def _span_ns(self) -> int:
        return self._frames[-1].stamp_ns - self._frames[0].stamp_ns

    def add_frame(self, frame: Frame, rig: Rig) -> None:
        frames, camera = self._frames, rig.cameras[0].camera
        if frames and frame.stamp_ns < frames[-1].stamp_ns:
            frames.clear()
        if frames and frame.stamp_ns - frames[-1].stamp_ns < 0.6 * STEP_NS:
            return
        if rig.has_imu and self._checks < _MOST_CHECKS:
            shrink = shrink_for(camera)
            width, height = camera.width // shrink, camera.height // shrink
            whole = frame.image[: height * shrink, : width * shrink]
            small = cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)
            frames.append(Frame(frame.stamp_ns, small))
            while frame.stamp_ns - frames[0].stamp_ns > _KEPT_NS:
                frames.popleft()

    def findings(self, rig: Rig | None) -> list[str]:
        """Call it now and then. A check that is `wanted` starts as soon as there is motion."""
        if self._running is None:
            if self.wanted and rig is not None and (imu := self._turning_imu()) is not None:
                self._start(rig, imu)
            return []
        process, folder = self._running
        if process.poll() is None:
            return []
        said = Path(folder.name, "said").read_text(errors="replace")
        self.close()
        found = re.findall(r"(?m)^(?:warning|error): (.*)", said.replace(f"{folder.name}: ", ""))
        if found := [each for each in found if not re.search(r"dropped|gaps? in", each)]:
            self._checks = _MOST_CHECKS
        return [f"by a check of the last seconds, {_CORRECTION.sub('', each)}" for each in found]

    def close(self) -> None:
        if self._running is not None:
            process, folder = self._running
            process.kill()
            process.wait()
            folder.cleanup()
        self._running = None

    def _turning_imu(self) -> ImuSamples | None:
        frames = self._frames
        if self._checks >= _MOST_CHECKS or not (frames and self._imu):
            return None
        stamps_ns, rows = map(np.array, zip(*self._imu, strict=True))
        imu = ImuSamples.join([]).extended(ImuSamples(stamps_ns, rows[:, :3], rows[:, 3:]))
        during = imu.between(frames[0].stamp_ns, frames[-1].stamp_ns)
        if self._span_ns < _ENOUGH_NS or len(during) < 100:
            return None
        means = [part.mean(axis=0) for part in np.array_split(during.gyro, 50)]
        return imu if np.linalg.norm(np.std(means, axis=0)) > _TURNING_RAD_S else None

    def _start(self, rig: Rig, imu: ImuSamples) -> None:
        self._checks, self.wanted, mounted = self._checks + 1, False, rig.cameras[0]
        camera = windowed(mounted.camera, [shrink_for(mounted.camera)] * 2, [0] * 4, "")
        small = replace(rig, cameras=(replace(mounted, camera=camera),))
        try:
            folder = TemporaryDirectory(prefix="flock_slam_check_")
            write_euroc(Path(folder.name), small, imu, self._frames, image_format="pgm")
            command = [sys.executable, "-m", "flock_slam", "check", folder.name, "--quick"]
            with open(Path(folder.name, "said"), "wb") as said:
                process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=said, stderr=said
                )
            self._running = process, folder
            os.setpriority(os.PRIO_PROCESS, process.pid, _LOWEST_PRIORITY)
        except OSError:  # a full disk must not end the flight
            self._checks = _MOST_CHECKS
