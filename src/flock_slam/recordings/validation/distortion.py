"""Whether another reading of the calibration's distortion fits the images much better."""

from dataclasses import replace
from typing import NamedTuple

from flock_slam.geometry.camera import Camera
from flock_slam.geometry.equidistant import EquidistantCamera
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.samples import ImuSamples
from flock_slam.recordings.calibration.cameras import distortion_share
from flock_slam.recordings.calibration.files import LONGEST_TIMESHIFT_S
from flock_slam.recordings.validation.agreement import FEWEST_TURNS, Agreement, Comparison
from flock_slam.recordings.validation.turns import Turns, turns_of

_CLOSE_FIT = 0.06  # of the turning; a sound calibration leaves less, and raises no question
_BETTER = 0.6  # of the residual
_SLIGHT_DISTORTION = 0.01
_TYPICAL_BARREL = (-0.28, 0.07)  # of a wide lens of about 80 degrees


class Reading(NamedTuple):
    """A camera that the images may truly be of. Unless it is `known`, its numbers are a guess."""

    camera: Camera
    finding: str
    known: bool = True


def better_reading(
    camera: Camera, turns: Turns, fit: Agreement, imu: ImuSamples, offset_s: float
) -> tuple[Reading, Turns] | None:
    """The reading by which the images turn as the gyro does, where by `camera` they do not."""
    if fit.residual < _CLOSE_FIT * fit.turning:
        return None
    best, least = None, _BETTER * fit.residual / fit.turning
    for reading in _readings(camera):
        if len(other := turns_of(turns.pairs, reading.camera)) < max(FEWEST_TURNS, len(turns) // 2):
            continue
        found = Comparison(other, imu).best(offset_s, LONGEST_TIMESHIFT_S)
        # A guess must do clearly better than a reading whose numbers are known.
        share = found.residual / found.turning / (1.0 if reading.known or not best else _BETTER)
        if found.is_clear and share < least:
            best, least = (reading, other), share
    return best


def _readings(camera: Camera) -> list[Reading]:
    sizes = camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy
    pinhole, four, readings = RadTanCamera(*sizes), camera.distortion[:4], []
    distorts = distortion_share(camera) > _SLIGHT_DISTORTION
    if distorts:
        finding = (
            "the images are already rectified, but the calibration is the raw camera's, so its "
            "distortion is left out; record the raw images, or give the rectified intrinsics"
        )
        readings.append(Reading(pinhole, finding))
    if camera.model in ("radtan", "equidistant") and not any(camera.distortion[4:]):
        other = (RadTanCamera if camera.model == "equidistant" else EquidistantCamera)(*sizes, four)
        finding = (
            f"the distortion coefficients are named {camera.model}, but fit the images as those "
            f"of {other.model}, so they are taken as such; set distortion_model: {other.model}"
        )
        if any(four) or other.model == "radtan":
            readings.append(Reading(other, finding))
    if not distorts:
        finding = (
            "the images are distorted, but the calibration has next to no distortion, as if it "
            "were of rectified images; calibrate the raw camera, or record the rectified images"
        )
        guesses = replace(pinhole, distortion=_TYPICAL_BARREL), EquidistantCamera(*sizes)
        readings += [Reading(each, finding, known=False) for each in guesses]
    return readings
