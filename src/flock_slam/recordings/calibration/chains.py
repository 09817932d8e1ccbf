"""The cameras after the first: their intrinsics, and their places relative to the one before."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.errors import CalibrationError
from flock_slam.model.rig import MountedCamera, Rig
from flock_slam.recordings.calibration.cameras import is_rectified
from flock_slam.recordings.calibration.values import Section

if TYPE_CHECKING:
    from flock_slam.recordings.calibration.files import Calibration

PROBLEM_KEY = "unreadable"  # of a further camera, which must not stop a run that does without it


def rectification_keys(R: Sequence[float] | Array, P: Sequence[float] | Array) -> dict[str, Any]:
    """A camera's place in a rectified pair, from ROS's and OpenCV's R (9,) and P (12,)."""
    position = [-P[3] / P[0], -P[7] / P[5], 0.0] if P[0] and P[5] else [0.0] * 3
    R_rectified_cam = np.reshape(R, (3, 3)) if np.any(R) else np.eye(3)
    return {"rectification": R_rectified_cam, "rectified_position": position}


def rectified_step(before: Section, section: Section, topic: str) -> Array | None:
    """`T_before_cam` by the baseline in P, if there is one. On a rectified `topic`, R is spent."""
    if "rectified_position" not in before or "rectified_position" not in section:
        return None
    start, end = (each.numbers("rectified_position", 3) for each in (before, section))
    if np.array_equal(start, end):
        return None
    R_before, R = (
        np.eye(3) if is_rectified(topic) else each.numbers("rectification", 9).reshape(3, 3)
        for each in (before, section)
    )
    T = transform(R_before.T @ R, R_before.T @ (end - start))
    return Section({"its baseline": T}, section.where).transform("its baseline")


def with_cameras(
    rig: Rig, calibration: "Calibration", count: int, topics: Sequence[str] = ()
) -> Rig:
    """The rig's first camera and the next of the `calibration`, which publish on `topics`.

    Each is placed relative to the one before, so the first may come from any file. One camera
    leaves the rig as it is.
    """
    if count == 1:
        return rig
    cameras = [rig.cameras[0]]
    for index in range(1, count):
        topic = topics[index] if topics else ""
        chains = [chain for chain in calibration.chains if len(chain) > index]
        for chain in chains[:1]:
            if problem := chain[index].word(PROBLEM_KEY):
                raise CalibrationError(problem)
        cameras.append(_next_camera(cameras, calibration, chains, topic))
    return replace(rig, cameras=tuple(cameras))


def _next_camera(
    cameras: list[MountedCamera],
    calibration: "Calibration",
    chains: list[list[Section]],
    topic: str,
) -> MountedCamera:
    index, names = len(cameras), calibration.names
    if not any("intrinsics" in chain[index] for chain in chains):
        raise CalibrationError(
            f"{names}: no intrinsics for cam{index}{f' ({topic})' if topic else ''}; give a camera "
            "chain that lists every camera, or a file for each, in order"
        )
    # What was calibrated on raw images does not hold for rectified ones, if anything else does.
    fitting = [x for x in chains if "intrinsics" not in x[index] or x[index].describes(topic)]
    chains = fitting if any("intrinsics" in each[index] for each in fitting) else chains
    own = replace(calibration, chains=[chain[index:] for chain in chains])
    camera = own.camera(None, topic)
    for chain in chains:
        if (T_before_cam := _step(chain, index, topic or own.camera_topic or "")) is not None:
            first, timed = (calibration.timed(camera, np.eye(4), chain[i]) for i in (0, index))
            lag_s = timed.time_offset_s - first.time_offset_s
            lag_s *= "timeshift_cam_imu" in chain[index]
            return replace(
                timed,
                T_imu_cam=cameras[-1].T_imu_cam @ T_before_cam,
                time_offset_s=cameras[0].time_offset_s + lag_s,
            )
    raise CalibrationError(
        f"{names}: nothing says where cam{index} is beside cam{index - 1}; give a camera chain "
        "with its T_cn_cnm1, or a CameraInfo with the baseline in P"
    )


def _step(chain: list[Section], index: int, topic: str) -> Array | None:
    """`T_before_cam` of the chain's camera `index`."""
    T_body_cam = chain[index].mount()
    if T_body_cam is not None and (T_body_before := _placed(chain, index - 1)) is not None:
        return inverse(T_body_before) @ T_body_cam
    if "T_cn_cnm1" in chain[index]:
        return inverse(chain[index].transform("T_cn_cnm1"))
    return rectified_step(chain[index - 1], chain[index], topic)


def _placed(chain: list[Section], index: int) -> Array | None:
    if (T_body_cam := chain[index].mount()) is not None or not index:
        return T_body_cam
    T_body_before, T_before_cam = _placed(chain, index - 1), _step(chain, index, "")
    return None if T_body_before is None or T_before_cam is None else T_body_before @ T_before_cam
