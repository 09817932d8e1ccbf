"""A real flight, altered into the forms and faults in which people have their data."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import read_image_list, write_euroc
from flock_slam.recordings.opening import open_recording
from flock_slam.sim.motion import wander


class Copy:
    """A flight's parts, to be changed and then saved. Images stay links to the originals."""

    def __init__(self, source: Path, folder: Path, duration_s: float | None = None) -> None:
        self.original = open_recording(source, duration_s=duration_s)
        self.rig, self.imu, self.truth = self.original.rig, self.original.imu, self.original.truth
        camera = source.resolve() / "mav0/cam0"
        names = read_image_list(camera / "data.csv", [])
        self.images = [
            (t, camera / "data" / names[t]) for t in self.original.frame_stamps_ns.tolist()
        ]
        self.folder, self.calibration = folder, []
        self.is_scored = lambda stamps_ns: np.ones(len(stamps_ns), bool)

    def save(self) -> Path:
        """Write the EuRoC folder, and return its `mav0`."""
        write_euroc(self.folder, self.rig, self.imu, [], self.truth)
        camera, lines = self.folder / "mav0/cam0", ["#timestamp [ns],filename"]
        for index, (stamp_ns, file) in enumerate(self.images):
            (camera / "data" / f"{index:06}{file.suffix}").symlink_to(file)
            lines.append(f"{stamp_ns},{index:06}{file.suffix}")
        (camera / "data.csv").write_text("\n".join(lines) + "\n")
        return self.folder / "mav0"


# Each changes a copy. One that returns a path has saved it there; the others leave that to `made`.
Alteration = Callable[[Copy], Path | None]


def made(copy: Copy, alteration: Alteration) -> Path:
    return alteration(copy) or copy.save()


def unaltered(copy: Copy) -> None:
    pass


def calibrated_by(*files: Path) -> Alteration:
    def alter(copy: Copy) -> Path:
        copy.calibration, root = list(files), copy.save()
        for sensor in ("cam0", "imu0"):
            (root / sensor / "sensor.yaml").unlink()
        return root

    return alter


def saved_by_a_spreadsheet(copy: Copy) -> Path:
    """UTF-16, CRLF, semicolons, decimal commas, a title, empty rows and stamps in seconds."""
    copy.folder /= "vol d'été n° 1"
    root = copy.save()
    for file in root.glob("*/data.csv"):
        text = re.sub(r"(?m)^(\d+)(\d{9}),", r"\1.\2,", file.read_text()).replace(",", ";")
        rows = re.sub(r"(?<=\d)\.(?=\d)", ",", text).splitlines()
        rows = ["Vol d'été;;", "", *rows[:9], ";;;", *rows[9:], ";;;", ""]
        file.write_bytes("\r\n".join(rows).encode("utf-16"))
    for file in root.glob("*/sensor.yaml"):
        file.write_bytes(file.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    return root


def images_as(
    convert: Callable[[np.ndarray], np.ndarray], suffix: str, *options: int
) -> Alteration:
    def alter(copy: Copy) -> None:
        (copy.folder / "converted").mkdir(parents=True)
        copy.images = []
        for frame in copy.original.frames():
            file = (copy.folder / f"converted/{frame.stamp_ns}{suffix}").resolve()
            cv2.imwrite(str(file), convert(frame.image), options)
            copy.images.append((frame.stamp_ns, file))

    return alter


in_colour = images_as(
    lambda grey: (grey[..., None] * (0.7, 1.0, 0.9)).round().astype(np.uint8), ".png"
)
in_16_bits = images_as(lambda grey: grey.astype(np.uint16) * 257, ".png")
in_12_of_16_bits = images_as(lambda grey: grey.astype(np.uint16) * 16, ".png")
compressed_hard = images_as(lambda grey: grey, ".jpg", cv2.IMWRITE_JPEG_QUALITY, 60)


def as_a_bag(copy: Copy) -> Path:
    frames = copy.original.frames()
    write_bag(copy.folder / "bag", copy.imu, frames, copy.truth, image_format="jpg")
    copy.calibration = write_kalibr(copy.rig, copy.folder)
    return copy.folder / "bag"


def with_unreadable_images(copy: Copy) -> Path:
    """Of one image in 40, every other is missing and the rest are cut off."""
    root = copy.save()
    for index, file in enumerate(sorted((root / "cam0/data").iterdir())[25::40]):
        start = file.read_bytes()[:2000]
        file.unlink()
        if index % 2:
            file.write_bytes(start)
    return root


def with_a_gap_in_images(copy: Copy) -> None:
    middle_ns = copy.images[len(copy.images) // 2][0]
    copy.images = [each for each in copy.images if not 0 < each[0] - middle_ns < 0.51 * NS_PER_S]


def with_damaged_samples(copy: Copy) -> None:
    """One IMU sample in 100 is repeated, one swapped with the next, and one NaN."""
    order, gyro = np.arange(len(copy.imu)), copy.imu.gyro.copy()
    swapped = order[30:-1:100].copy()
    order[swapped], order[swapped + 1] = swapped + 1, swapped
    gyro[60::100, 1] = np.nan
    copy.imu = replace(copy.imu, gyro=gyro)[np.repeat(order, 1 + (order % 100 == 90))]


def imu_filtered_to_50_hz(copy: Copy) -> None:
    """Means of four samples, as from a sensor that is set to that rate."""
    imu = copy.imu[: len(copy.imu) // 4 * 4]
    gyro, accel = (values.reshape(-1, 4, 3).mean(axis=1) for values in (imu.gyro, imu.accel))
    copy.imu = ImuSamples((imu.stamps_ns[1::4] + imu.stamps_ns[2::4]) // 2, gyro, accel)


def imu_thinned_to_50_hz(copy: Copy) -> None:
    """Every fourth sample, as from a throttled topic: the rotors' vibration aliases."""
    copy.imu = copy.imu[::4]


def camera_clock_ahead(seconds: float) -> Alteration:
    def alter(copy: Copy) -> None:
        copy.images = [(t + round(seconds * NS_PER_S), file) for t, file in copy.images]

    return alter


def with_strong_vibration(copy: Copy) -> None:
    """Rotor tones of 5 m/s^2 and 0.25 rad/s RMS on each axis, on top of the flight's own."""
    t = (copy.imu.stamps_ns - copy.imu.stamps_ns[0]) / NS_PER_S
    tones = wander(np.random.default_rng(0), t, (54.0, 84.0), 6)
    gyro, accel = copy.imu.gyro + 0.25 * tones[:, :3], copy.imu.accel + 5.0 * tones[:, 3:]
    copy.imu = replace(copy.imu, gyro=gyro, accel=accel)


def with_zero_noise(copy: Copy) -> None:
    copy.rig = replace(copy.rig, imu_noise=ImuNoise(0.0, 0.0, 0.0, 0.0))


def acceleration_in_g(copy: Copy) -> None:
    copy.imu = replace(copy.imu, accel=copy.imu.accel / GRAVITY_M_S2)


def gyro_in_degrees(copy: Copy) -> None:
    copy.imu = replace(copy.imu, gyro=np.degrees(copy.imu.gyro))
