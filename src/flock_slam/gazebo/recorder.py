"""One vehicle's sensors and truth, written as a EuRoC folder while it flies."""

from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.gazebo.firefly import Topics
from flock_slam.gazebo.transport import Image, Imu, Odometry
from flock_slam.model.rig import Rig
from flock_slam.model.samples import NS_PER_S, ImuSamples, Trajectory
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.formats.images import encode

_IMU_MARGIN_NS = NS_PER_S // 20  # of IMU before the first image and after the last


class Recorder:
    """`topics` gives the type of each topic that it wants. It keeps nothing before `begin`."""

    def __init__(self, name: str, rig: Rig, folder: Path) -> None:
        own = Topics(name)
        self._rig, self._folder = rig, folder
        self._cameras = {own.image(index): index for index in range(len(rig.cameras))}
        self.topics = {own.imu: "IMU", own.imu_truth: "Odometry"}
        self.topics |= dict.fromkeys(self._cameras, "Image")
        self._imu: list[Imu] = []
        self._truth: list[Odometry] = []
        self._images: list[list[int]] = [[] for _ in rig.cameras]
        self._first_ns = self._last_ns = inf  # of the images

    @property
    def images(self) -> int:
        return len(self._images[0])

    def begin(self, stamp_ns: int) -> None:
        self._first_ns = stamp_ns + _IMU_MARGIN_NS
        for index in self._cameras.values():
            self._camera_folder(index).joinpath("data").mkdir(parents=True)

    def end(self, stamp_ns: int) -> None:
        """Keep no later image. Images come late, so go on adding for a while."""
        self._last_ns = stamp_ns

    def add(self, topic: str, message: Any) -> None:
        margin_ns = 0 if isinstance(message, Image) else _IMU_MARGIN_NS
        if not self._first_ns - margin_ns <= message.stamp_ns <= self._last_ns + margin_ns:
            return
        if isinstance(message, Image):
            index = self._cameras[topic]
            file = self._camera_folder(index) / "data" / f"{message.stamp_ns}.jpg"
            file.write_bytes(encode(message.grey(), "jpg"))
            self._images[index].append(message.stamp_ns)
        else:
            (self._imu if isinstance(message, Imu) else self._truth).append(message)

    def write(self) -> None:
        """The tables and the calibration, beside the images."""
        stamps_ns, _, gyro, accel = map(np.array, zip(*self._imu, strict=True))
        imu = ImuSamples(stamps_ns, gyro, accel)
        poses = np.array([each.transform() for each in self._truth])
        truth = Trajectory(np.array([each.stamp_ns for each in self._truth]), poses)
        both_ns = max(imu.stamps_ns[0], truth.stamps_ns[0])  # one may have come before `begin`
        imu, since = imu[imu.stamps_ns >= both_ns], truth.stamps_ns >= both_ns
        truth = Trajectory(truth.stamps_ns[since], poses[since])
        write_euroc(self._folder, self._rig, imu, [], truth, cameras=len(self._images))
        for index, images in enumerate(self._images):
            rows = ["#timestamp [ns],filename", *(f"{each},{each}.jpg" for each in images)]
            listing = self._camera_folder(index) / "data.csv"
            listing.write_text("\n".join(rows) + "\n", encoding="ascii")

    def _camera_folder(self, index: int) -> Path:
        return self._folder / "mav0" / f"cam{index}"
