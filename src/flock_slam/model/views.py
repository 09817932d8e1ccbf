"""A rig's keyframe as one plain `Keyframe` for each tracked camera, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.messages import DESCRIPTOR_BYTES, Keyframe, RigKeyframe, intrinsics_of
from flock_slam.model.rig import MountedCamera
from flock_slam.model.wire import layouts

_FEATURES = ("track_ids", "pixel_steps", "levels", "descriptors")
_FIRST_ONLY = ("point_track_ids", "point_positions", "frame_stamps_ns", "keyframe_from_frames")


class View(NamedTuple):
    """`depths` (T, 2) go by its tracked corners, as in `RigKeyframe`."""

    camera: int
    keyframe: Keyframe
    depths: Array

    @staticmethod
    def of(camera: int, keyframe: Keyframe, depths: Array | None = None) -> "View":
        none = np.zeros((len(keyframe.track_ids), 2))
        return View(camera, keyframe, none if depths is None else depths)


def is_metric(keyframe: Keyframe) -> bool:
    """Whether its odometry is in metres."""
    return keyframe.has_imu or (isinstance(keyframe, RigKeyframe) and keyframe.metric)


def rig_keyframe(
    views: Sequence[View], cameras: Sequence[MountedCamera], partners: Sequence[int], metric: bool
) -> RigKeyframe:
    """The first of `views` is the first camera's. A camera with no partner has a negative one."""
    first, rest = views[0].keyframe, [view.keyframe for view in views[1:]]
    intrinsics = [intrinsics_of(each.camera) for each in cameras[1:]]
    joined: dict[str, Any] = {
        f"view_{name}": np.concatenate([[], *(getattr(each, name).ravel() for each in rest)])
        for name in _FEATURES
    }
    return RigKeyframe(
        **{name: getattr(first, name) for name in layouts(Keyframe)},
        metric=metric,
        camera_models=" ".join(each.camera.model for each in cameras[1:]),
        image_sizes=np.array([(each.camera.width, each.camera.height) for each in cameras[1:]]),
        intrinsics_counts=np.array(list(map(len, intrinsics))),
        joined_intrinsics=np.concatenate([[], *intrinsics]),
        imu_from_cameras=np.array([each.T_imu_cam for each in cameras[1:]]),
        partners=np.maximum(partners, 0),
        view_cameras=np.array([view.camera for view in views[1:]]),
        view_counts=np.array([(len(x.track_ids), len(x.levels), len(x.descriptors)) for x in rest]),
        **joined,
        depths=np.concatenate([view.depths for view in views]),
    )


def views_of(keyframe: Keyframe) -> list[View]:
    """The first camera's comes first, and alone has the points and frames."""
    if not isinstance(keyframe, RigKeyframe):
        return [View.of(0, keyframe)]
    first = Keyframe(**{name: getattr(keyframe, name) for name in layouts(Keyframe)})
    tracks, features, described = np.cumsum(keyframe.view_counts.astype(np.int64), axis=0).T
    own, *depths = np.split(
        keyframe.depths.astype(float), len(first.track_ids) + np.append(0, tracks)
    )
    parts = zip(
        keyframe.view_cameras.tolist(),
        np.split(keyframe.view_track_ids, tracks),
        np.split(keyframe.view_pixel_steps, features),
        np.split(keyframe.view_levels, features),
        np.split(keyframe.view_descriptors.reshape(-1, DESCRIPTOR_BYTES), described),
        strict=False,
    )
    views, cameras = [View(0, first, own)], keyframe.cameras
    for (index, *columns), theirs in zip(parts, depths, strict=False):
        camera = cameras[index].camera
        features_alone: dict[str, Any] = dict.fromkeys(_FIRST_ONLY, ())
        features_alone |= zip(_FEATURES, columns, strict=True)
        further = replace(
            first,
            camera_model=camera.model,
            image_size=np.array([camera.width, camera.height]),
            intrinsics=intrinsics_of(camera),
            imu_from_camera=cameras[index].T_imu_cam,
            **features_alone,
        )
        views.append(View(index, further, theirs))
    return views
