"""The piece of the shared map that an agent holds."""

import numpy as np

from flock_slam.geometry.arrays import Array, rows_in
from flock_slam.geometry.matching import packed
from flock_slam.model.messages import MAX_LOCAL_POINTS, Feedback


class LocalMap:
    """Covisible keyframes and their points, by increasing point id, in the map frame."""

    def __init__(self) -> None:
        self.keyframes: dict[int, Array] = {}  # T_map_cam, by the server's id
        self.ids = np.empty(0, np.uint32)
        self.positions = np.empty((0, 3))
        self.descriptors = np.empty((0, 4), np.uint64)
        self.from_other_agent = np.empty(0, bool)

    def rows_of(self, ids: Array) -> Array:
        """The row of each point id, or -1."""
        return rows_in(self.ids, ids)

    def apply(self, feedback: Feedback) -> None:
        posed = zip(
            feedback.posed_keyframe_ids.tolist(), feedback.posed_map_from_camera, strict=True
        )
        known = self.keyframes | dict(posed)
        self.keyframes = {i: known[i] for i in feedback.keyframe_ids.tolist() if i in known}
        rows = self.rows_of(feedback.moved_point_ids)
        self.positions[rows[rows >= 0]] = feedback.moved_point_positions[rows >= 0]
        kept = ~np.isin(self.ids, feedback.dropped_point_ids) & (not feedback.whole)
        ids = np.concatenate([feedback.point_ids, self.ids[kept]])
        self.ids, order = np.unique(ids[:MAX_LOCAL_POINTS], return_index=True)
        self.positions = np.concatenate([feedback.point_positions, self.positions[kept]])[order]
        self.descriptors = np.concatenate(
            [packed(feedback.point_descriptors), self.descriptors[kept]]
        )[order]
        others = np.concatenate([feedback.point_from_other_agent, self.from_other_agent[kept]])
        self.from_other_agent = others[order]
