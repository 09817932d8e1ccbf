"""One camera's share of the filter: its tracks, their gate, and its SLAM landmarks."""

import numpy as np

from flock_slam.agent.msckf.gate import ChiSquareGate
from flock_slam.agent.msckf.msckf_update import msckf_update
from flock_slam.agent.msckf.slam_landmarks import CameraTerms, SlamLandmarks
from flock_slam.agent.msckf.state import FilterState
from flock_slam.agent.msckf.window import SlidingWindow
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array


class TrackedCamera:
    def __init__(self, state: FilterState, camera: CameraTerms, ranged: bool, most: int) -> None:
        """It keeps at `most` so many landmarks."""
        self._state, self.camera = state, camera
        self.window, self.gate = SlidingWindow(len(state.clones), ranged), ChiSquareGate()
        self.landmarks = SlamLandmarks(state, self.window, self.gate, camera, most)

    def update(self, tracks: Tracks, keep: bool, noise_gained: Array | None) -> Array:
        """Correct the state by this camera's tracks; return the ids of the outliers."""
        window, self.landmarks.jolted = self.window, False
        if tracks.absent or not (len(tracks) or len(window.ids)):
            return window.ids[:0]
        self.camera.pixel_noise.listen(int(window.stamps_ns[window.current]), tracks)
        window.record(tracks.ids, tracks.xy, tracks.depths)
        outliers = self.landmarks.update(noise_gained)
        if tracks.depths is not None:
            self.landmarks.update_by_depth()
        if keep:  # tracks that ended in between have waited for this, to share one update
            outliers |= msckf_update(self._state, window, self.gate, self.landmarks, self.camera)
        outlier_ids = window.ids[outliers & window.alive]
        spent = ~window.alive & (keep | ~window.constrains())
        self._state.remove_landmarks(window.forget(outliers | spent))
        return outlier_ids

    def close(self, keep: bool) -> None:
        """Once every camera has had its update: marginalise the clone that leaves the window."""
        if (oldest := self.window.close(keep)) is not None:
            self.landmarks.move_anchors(oldest)

    def mostly_unseen_from(self, slot: int) -> bool:
        window = self.window
        unseen = np.count_nonzero(~window.seen[:, slot] & (window.landmarks < 0))
        return bool(unseen > 0.5 * len(window.ids))
