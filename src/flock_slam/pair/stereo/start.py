"""The start: two views give the relative pose, a range its length, and the IMU which way is up."""

from collections.abc import Mapping

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import exp_so3, inverse, nearest_yaw, transform, yaw_rotation
from flock_slam.geometry.pnp import image_of, pnp_ransac
from flock_slam.geometry.two_view import relative_poses
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.pair.stereo.association import enter, match_across, match_anywhere, place_by_motion
from flock_slam.pair.stereo.consensus import Penalty, solve_round
from flock_slam.pair.stereo.inertial import GRAVITY, Prior
from flock_slam.pair.stereo.observations import errors_of, triangulate
from flock_slam.pair.stereo.views import View
from flock_slam.pair.stereo.window import KEPT_ERROR, SLOT_NS, Window

START_SLOTS = 6
MIN_POINTS = 20
_MIN_VIEWS = 3  # of each UAV, for a spline
_ROUNDS = 5
_MIN_ANGLE_RAD = np.radians(0.3)
_MAX_ACCEL_BIAS = 1.0  # m/s^2; more means that the images and the IMU disagree


def found_map(
    window: Window, views: Mapping[int, View], imu: ImuSamples, T_map_last: Array | None
) -> str | None:
    """Place a window that has no poses yet, or say what is lacking.

    `views` are the peer's, by key. The map's z is up. Its origin is midway between the UAVs, with y
    towards the follower; after a loss, this UAV goes on from `T_map_last` instead.
    """
    first = next((c for c in window.own if window.keys[c] ^ 1 in views), None)
    if len(window.own) < START_SLOTS or first is None or first > window.own[-_MIN_VIEWS]:
        return "keyframes from both UAVs"
    view = views[window.keys[first] ^ 1]
    near = np.abs(window.ranges.stamps_ns - view.keyframe.stamp_ns) < 2 * SLOT_NS
    if not near.any():
        return "ranges between the UAVs"
    window.keep_columns(window.keys >= window.keys[first])
    if not (
        _place_first_pair(window, view, float(np.median(window.ranges.metres[near])))
        and _place_own(window)
        and locate_peer(window, views)
    ):
        return "a textured scene that both cameras see"
    _level(window, imu)
    if not _settle(window, views, imu, None):
        return "images that agree with the IMU (is the calibration right?)"
    own, peer = window.poses[window.own[-1]], window.poses[window.peers[-1]]
    if T_map_last is None:
        x, y, _ = peer[:3, 3] - own[:3, 3]
        R, here, there = yaw_rotation(np.arctan2(x, y)), (own + peer)[:3, 3] / 2, np.zeros(3)
    else:
        R = yaw_rotation(nearest_yaw(T_map_last[:3, :3] @ own[:3, :3].T))
        here, there = own[:3, 3], T_map_last[:3, 3]
    window.move(transform(R, there - R @ here))
    window.prior = Prior.vague(
        window.poses[window.own[0], :3, :3], window.velocities[window.own[0]]
    )
    return None


def adopt_map(window: Window, penalty: Penalty, views: Mapping[int, View], imu: ImuSamples) -> bool:
    """Begin again from the poses at which the peer has put this UAV's keyframes, if they serve."""
    message = penalty.message
    known = np.isin(window.keys, penalty.keys) & (window.keys % 2 == window.side)
    if known.sum() < _MIN_VIEWS:
        return False
    window.keep_columns(known)
    window.poses, window.placed[:] = penalty.poses[rows_in(penalty.keys, window.keys)], False
    for row in np.flatnonzero(message.sides != window.side):
        if window.keys[0] // 2 <= penalty.keys[row] // 2 <= window.keys[-1] // 2:
            window.add_column(1 - window.side, int(message.stamps_ns[row]), penalty.poses[row])
    _guess_velocities(window)
    return _settle(window, views, imu, penalty)


def locate_peer(window: Window, views: Mapping[int, View]) -> bool:
    """Find the peer's keyframes among the window's points, whatever poses they came with."""
    rows = np.flatnonzero(window.placed)
    for key, view in sorted(views.items())[-START_SLOTS:]:
        if window.column_of(key) < 0 and window.column_of(key ^ 1) >= 0:
            owners, features = (
                match_anywhere(window.descriptors[rows], view.features),
                view.features,
            )
            matched = owners >= 0
            points = window.points[rows[owners[matched]]]
            camera = _locate_camera(points, features.xy[matched], features.sigmas[matched])
            if camera is not None:
                pose = camera @ inverse(view.keyframe.imu_from_camera)
                column = window.add_column(1 - window.side, view.keyframe.stamp_ns, pose)
                match_across(window, column, features)
    return len(window.peers) >= _MIN_VIEWS


def _place_first_pair(window: Window, view: View, range_m: float) -> bool:
    """Put the window's first camera at the origin, the peer's beside it, and points before both."""
    rows, features = np.flatnonzero(window.weights[:, 0] > 0), view.features
    owners = match_anywhere(window.descriptors[rows], features)
    if (matched := owners >= 0).sum() < MIN_POINTS:
        return False
    xy = np.stack([window.xy[rows[owners[matched]], 0], features.xy[matched]], axis=1)
    weights = np.column_stack([features.sigmas[matched] ** -2.0] * 2)

    def residual(T_own_peer: Array) -> float:
        cameras = np.array([np.eye(4), T_own_peer])
        errors = errors_of(cameras, triangulate(cameras, xy, weights)[0], xy, weights)
        return float((np.minimum(errors.max(axis=1), 2.0) ** 2).sum())

    tolerance = 2.0 * float(np.median(features.sigmas[matched]))
    candidates = relative_poses(xy[:, 0], xy[:, 1], tolerance, 2.0 * tolerance)
    if not candidates:
        return False
    T_own_peer, T_cam_imus = min(candidates, key=residual), inverse(window.T_imu_cams)
    levers = (T_cam_imus @ np.column_stack([window.antennas, np.ones(2)])[..., None])[:, :3, 0]
    offset, towards = (
        T_own_peer[:3, :3] @ levers[1 - window.side] - levers[window.side],
        T_own_peer[:3, 3],
    )
    along = float(offset @ towards)  # the antennas are |length * towards + offset| apart
    length = np.sqrt(max(along**2 - offset @ offset + range_m**2, 0.0)) - along
    if length <= 0:
        return False
    T_own_peer[:3, 3] *= length
    window.poses[0] = T_cam_imus[window.side]
    pose = T_own_peer @ T_cam_imus[1 - window.side]
    column = window.add_column(1 - window.side, view.keyframe.stamp_ns, pose)
    rows = enter(window, column, features, rows, owners)
    later = window.own[1:]
    unposed, window.weights[:, later] = window.weights[:, later], 0.0
    window.place(rows, _MIN_ANGLE_RAD)
    window.weights[:, later] = unposed
    window.weights[~window.placed, column] = 0.0
    return bool(window.placed.sum() >= MIN_POINTS)


def _locate_camera(points: Array, xy: Array, sigmas: Array) -> Array | None:
    """The pose of the camera that sees `points` at `xy`, if enough of them agree on one."""
    if len(points) < MIN_POINTS:
        return None
    tolerance = KEPT_ERROR * float(np.median(sigmas))
    found = pnp_ransac(points, xy, tolerance, refit=True)
    if found is None or len(found[1]) < MIN_POINTS:
        return None
    errors = np.linalg.norm(image_of(found[0], points) - xy, axis=1)
    return found[0] if (errors < tolerance).sum() >= MIN_POINTS else None


def _place_own(window: Window) -> bool:
    for column in window.own[1:]:
        rows = window.placed & (window.weights[:, column] > 0)
        sigmas = 2.0 * window.weights[rows, column] ** -0.5  # the points are rough as yet
        if (camera := _locate_camera(window.points[rows], window.xy[rows, column], sigmas)) is None:
            return False
        window.poses[column] = camera @ inverse(window.T_imu_cams[window.side])
    return True


def _guess_velocities(window: Window) -> None:
    own = window.own
    seconds = (window.stamps_ns[own] - window.stamps_ns[0]) / NS_PER_S
    window.velocities[own] = np.gradient(window.poses[own, :3, 3], seconds, axis=0)
    window.prior = Prior.vague(window.poses[own[0], :3, :3], window.velocities[own[0]])


def _level(window: Window, imu: ImuSamples) -> None:
    """Turn the window so that what the accelerometer felt, less the motion seen, points up."""
    _guess_velocities(window)
    window.link(imu)
    own = window.own
    felt = sum(
        R @ link.gains[:3] for R, link in zip(window.poses[own, :3, :3], window.links, strict=False)
    )
    up = felt - (window.velocities[own[-1]] - window.velocities[own[0]])
    axis = np.cross(up, -GRAVITY) + (1e-9, 0.0, 0.0)
    angle = np.arctan2(np.linalg.norm(axis), up @ -GRAVITY)
    window.move(transform(exp_so3(axis * angle / np.linalg.norm(axis)), np.zeros(3)))
    _guess_velocities(window)


def _settle(
    window: Window, views: Mapping[int, View], imu: ImuSamples, penalty: Penalty | None
) -> bool:
    """Match and solve in turn; return whether the result can be trusted."""
    for _ in range(2):
        for column in window.peers:
            if (view := views.get(window.keys[column])) is not None:
                match_across(window, column, view.features)
        place_by_motion(window)
        if window.in_stereo.sum() < MIN_POINTS:
            return False
        for _ in range(_ROUNDS):
            window.link(imu)
            solve_round(window, penalty)
        before = window.placed.sum()
        window.prune()
    fits = window.placed.sum() > 0.8 * before and window.in_stereo.sum() >= MIN_POINTS
    return bool(fits and np.abs(window.biases[:, 3:]).max() < _MAX_ACCEL_BIAS)
