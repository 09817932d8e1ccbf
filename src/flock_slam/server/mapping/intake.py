"""From a keyframe as it was sent, to a view and a run for each of its tracked cameras."""

import numpy as np

from flock_slam.frontend.keyframe_size import resized_keyframe
from flock_slam.frontend.working_size import WorkingSize
from flock_slam.geometry.lie import inverse
from flock_slam.model.errors import MessageError
from flock_slam.model.messages import Keyframe, RigKeyframe
from flock_slam.model.plausibility import check_step
from flock_slam.model.views import View, is_metric, views_of
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run


def views_for(atlas: Atlas, lead: Run | None, message: Keyframe) -> list[View]:
    """Its views at their working sizes; `MessageError` unless they can continue `lead`."""
    views = []
    for view in views_of(message):
        run = _run_of(lead, view.camera)
        views.append(view._replace(keyframe=_at_working_size(view.keyframe, run)))
        if run and lead:
            table, last = atlas.keyframes, lead.keyframes[-1]
            check_step(
                views[-1].keyframe, run.rig, int(table.stamp_ns[last]), table.T_odom_imu[last]
            )
    if lead and is_metric(message) != lead.metric_odometry:
        raise MessageError(
            f"keyframe {message.sequence} of {message.agent} cannot follow the one before: only "
            "one of them is in metres"
        )
    return views


def check_visitor(atlas: Atlas, message: Keyframe, saved_keyframes: int) -> None:
    """Refuse an agent that knows more of gravity or scale than a map that must stay as it is."""
    saved = np.arange(saved_keyframes)
    if message.has_imu and not atlas.inertial(saved).any():
        raise MessageError(
            f"{message.agent} has an IMU, so it would turn and scale the saved map, which was "
            "made with none; give --no-imu, or leave out --localize-only"
        )
    if is_metric(message) and not any(
        atlas.runs[k].metric for k in set(atlas.keyframes.run[saved])
    ):
        raise MessageError(
            f"{message.agent} measures depth, so it would scale the saved map, which has no "
            "scale; give it one camera and no depth, or leave out --localize-only"
        )


def runs_for(atlas: Atlas, lead: Run | None, message: Keyframe, views: list[View]) -> list[Run]:
    """The run of each view. Any that is new joins the atlas."""
    runs: list[Run] = []
    cameras = message.cameras if isinstance(message, RigKeyframe) else message.rig.cameras
    for view in views:
        if (run := _run_of(lead, view.camera)) is None:
            run = Run.begun_by(view.keyframe, len(atlas.runs), is_metric(message))
            run.image_size = cameras[view.camera].camera.width, cameras[view.camera].camera.height
            if lead:
                run.follow(lead, view.camera)
            atlas.runs.append(run)
        runs.append(run)
        lead = runs[0]
    if isinstance(message, RigKeyframe):
        runs[0].cameras, runs[0].partners = cameras, tuple(message.partners.tolist())
        for run in runs:
            if (partner := message.partners[run.camera]) and not run.keyframes:
                T_own_partner = inverse(run.T_imu_cam) @ cameras[partner].T_imu_cam
                run.baseline = T_own_partner[:2, 3]
    return runs


def drop_empty_runs(atlas: Atlas, first: int) -> None:
    """Of those from index `first` on, whose first keyframes could not be mapped."""
    while len(atlas.runs) > first and not atlas.runs[-1].keyframes:
        run = atlas.runs.pop()
        run.first.followers.pop(run.camera, None)


def _run_of(lead: Run | None, camera: int) -> Run | None:
    return lead.followers.get(camera) if lead and camera else lead


def _at_working_size(keyframe: Keyframe, run: Run | None) -> Keyframe:
    """A run of a saved map keeps the size at which it was begun, and another camera its own."""
    if run and tuple(keyframe.image_size) != run.image_size:
        return keyframe
    camera = run.rig.cameras[0].camera if run else WorkingSize(keyframe.rig).camera
    return resized_keyframe(keyframe, camera.width, camera.height)
