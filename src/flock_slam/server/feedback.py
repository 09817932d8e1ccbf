"""Tells an agent what it lacks of the map around it, and what has moved."""

from functools import partial

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.lie import inverse
from flock_slam.geometry.similarity import scaled
from flock_slam.model.messages import MAX_LOCAL_POINTS, Feedback
from flock_slam.server.lockstep import Steps, alone
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.map.observations import likely_looks, seen_by_any
from flock_slam.server.map.run import Run

_MARGIN = 1.3  # on the field of view: the agent has flown on since its newest keyframe
_MOVED_RAD = 6e-4  # across the line of sight, about a quarter of a pixel
_MOVED_SHARE = 0.02  # along it
_KEYFRAME_MOVED = (0.005, 0.02)  # rad, m


class Mirror:
    """The server's copy of what one agent holds."""

    def __init__(self) -> None:
        self._sequence = 0
        self._map_id: int | None = None
        self._keyframes: dict[int, Array] = {}
        self._ids = np.empty(0, np.int64)
        self._positions = np.empty((0, 3))
        self._from_others = np.empty(0, bool)

    def forget(self) -> None:
        """The agent has missed a message, so the next must stand alone."""
        self._map_id = None

    def feedback(self, atlas: Atlas, run: Run, keyframe_count: int) -> Feedback:
        return alone(self.composing(atlas, run, keyframe_count))

    def composing(self, atlas: Atlas, run: Run, keyframe_count: int) -> Steps[Feedback]:
        """`feedback`, in steps."""
        if whole := self._map_id != run.map_id:
            self._map_id, self._keyframes, self._ids = run.map_id, {}, self._ids[:0]
        table, newest = atlas.keyframes, run.keyframes[-1]
        views = atlas.with_followers([newest]).tolist()
        count = -(-keyframe_count // max(int((table.feature_count[views] > 0).sum()), 1))
        rows_shared = yield lambda: list(map(atlas.covisibility, views))
        each_ones = [strongest(shared, count, 1).tolist() for shared in rows_shared]
        covisible = np.array(list(dict.fromkeys(sum(each_ones, [])))[:keyframe_count], np.int64)
        posed = self._moved_keyframes(atlas, covisible).tolist()
        known = self._keyframes | {k: table.T_map_cam[k].copy() for k in posed}
        self._keyframes = {k: known[k] for k in covisible.tolist()}

        ids, descriptors = yield from self._choosing_points(atlas, views, covisible)
        foreign = np.array([other.agent != run.agent for other in atlas.runs])[table.run]
        from_others = yield partial(seen_by_any, atlas.graph, ids, foreign)
        positions = atlas.points.position[ids]
        rows = rows_in(self._ids, ids)
        held = rows >= 0
        held[held] = self._from_others[rows[held]] == from_others[held]
        theirs = positions.copy()
        theirs[held] = self._positions[rows[held]]
        moved = _noticeable(theirs, positions, table.T_map_cam[newest, :3, 3])
        theirs[moved] = positions[moved]
        dropped = self._ids[rows_in(ids[held], self._ids) < 0]
        self._ids, self._positions, self._from_others = ids, theirs, from_others
        self._sequence += 1
        S_map_imu = scaled(table.T_map_imu[newest], table.odom_scale[newest])
        return Feedback(
            agent=run.agent,
            run_id=run.run_id,
            sequence=self._sequence,
            acknowledged=len(run.keyframes),
            whole=whole,
            map_id=run.map_id,
            map_from_origin=run.T_map_origin,
            map_from_odom=S_map_imu @ inverse(table.T_odom_imu[newest]),
            keyframe_ids=covisible,
            posed_keyframe_ids=np.array(posed),
            posed_map_from_camera=table.T_map_cam[posed],
            point_ids=ids[~held],
            point_positions=positions[~held],
            point_descriptors=descriptors[~held].view(np.uint8),
            point_from_other_agent=from_others[~held],
            moved_point_ids=ids[moved],
            moved_point_positions=positions[moved],
            dropped_point_ids=dropped,
            metric=atlas.is_metric(run.map_id),
        )

    def _moved_keyframes(self, atlas: Atlas, keyframes: Array) -> Array:
        """Those that the agent lacks, or has elsewhere."""
        lacking, poses = np.full((4, 4), np.nan), atlas.keyframes.T_map_cam[keyframes]
        held = np.reshape(
            [self._keyframes.get(k, lacking) for k in keyframes.tolist()], poses.shape
        )
        squares = np.square(poses - held)[:, :3]
        turns, shifts = squares[..., :3].sum(axis=(1, 2)) / 2, squares[..., 3].sum(axis=1)
        near = shifts <= (_KEYFRAME_MOVED[1] * atlas.keyframes.size[keyframes]) ** 2
        return keyframes[~(near & (turns <= _KEYFRAME_MOVED[0] ** 2))]

    def _choosing_points(
        self, atlas: Atlas, views: list[int], covisible: Array
    ) -> Steps[tuple[Array, Array]]:
        """The best seen of the keyframes' points that are in view: increasing ids, descriptors."""
        points = atlas.well_placed(atlas.points_of(covisible), 3)
        poses, reaches = atlas.keyframes.T_map_cam, [atlas.run_of(view).reach for view in views]
        looks = yield lambda: [
            likely_looks(atlas.graph, points, poses[view], _MARGIN * reach)
            for view, reach in zip(views, reaches, strict=True)
        ]
        ids, first = np.unique(np.concatenate([each[0] for each in looks]), return_index=True)
        descriptors = np.concatenate([each[2] for each in looks])[first]
        merit = atlas.points.observations[ids] * np.where(rows_in(self._ids, ids) >= 0, 2, 1)
        best = np.sort(strongest(merit, MAX_LOCAL_POINTS, 0))
        return ids[best], descriptors[best]


def _noticeable(before: Array, now: Array, eye: Array) -> Array:
    rays = now - eye
    squares = (rays**2).sum(axis=1)
    across = np.linalg.norm(np.cross(now - before, rays), axis=1) / squares
    along = np.abs(((now - before) * rays).sum(axis=1)) / squares
    return (across > _MOVED_RAD) | (along > _MOVED_SHARE)
