"""An MSCKF with SLAM landmarks in its state."""

import numpy as np

from flock_slam.agent.msckf.adaptation import AdaptiveNoise
from flock_slam.agent.msckf.calibration import OnlineCalibration
from flock_slam.agent.msckf.further_camera import (
    FurtherCamera,
    extra_sigmas,
)
from flock_slam.agent.msckf.noise_meter import NoiseMeter
from flock_slam.agent.msckf.pixel_noise import PIXEL_SIGMA as PIXEL_SIGMA
from flock_slam.agent.msckf.slam_landmarks import CameraTerms
from flock_slam.agent.msckf.state import TIME_OFFSET, VELOCITY, FilterState, Motion, Start
from flock_slam.agent.msckf.tracked_camera import TrackedCamera
from flock_slam.agent.msckf.zero_velocity import ZeroVelocity
from flock_slam.frontend.layout import NO_PARTNER, Layout
from flock_slam.frontend.tracker import Tracks
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import inverse
from flock_slam.model.rig import MountedCamera
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.model.settings import AgentSettings

DEPTH_GAP_NS = 95_000_000  # between frames whose depths are worth measuring: those of the clones
_TURN_RATE_SPAN_NS = 40_000_000  # one sample is mostly vibration, which would pin the time offset
_TURNING_SIGMAS = 2.5
_CLONE_GAP_S = 0.095  # a wider window gives more parallax for the same number of poses
_SLOW_CLONE_GAP_S = 0.29  # the gap while the camera has moved less than the baseline below
_CLONE_BASELINE_M = 0.03
_SLOW_NOISE = 1.2  # times the measured floor: real accelerometers err more below the lowest band
_SPEED_SIGMA = 0.03  # as a share: tracks drift, and scale with them, by more than the filter knows
_NOISE_MEMORY_S = 0.1  # accelerometer noise adds up in the velocity this long, until images show it


def whitened_views(tracks: Tracks) -> Array:
    """Tracks as the rows (N, 6) that `reprojection` takes."""
    return np.hstack([tracks.xy, tracks.pixel_jacobians.reshape(-1, 4) / PIXEL_SIGMA])


class Filter:
    """Fuses the IMU with tracks: call `propagate`, then `update`, for every frame."""

    def __init__(
        self,
        start: Start,
        given: MountedCamera,
        noise: NoiseMeter,
        settings: AgentSettings,
        layout: Layout | None = None,
    ) -> None:
        """`given` is the first camera of the `layout`, or else the only one."""
        layout = layout or Layout.of((given,))
        clones = settings.window + 1  # the window, and the frame at hand
        self.state = FilterState(
            start, clones, settings.landmarks * len(layout.tracked), extra_sigmas(layout)
        )
        self.camera = OnlineCalibration(self.state, given, layout.partners[0] != NO_PARTNER)
        self.adaptation = AdaptiveNoise(self.state)
        self._noise = noise
        self._noise_gained = np.zeros((3, 3))
        self._zero_velocity = ZeroVelocity(self.state)
        terms: list[CameraTerms] = [self.camera]
        terms += [FurtherCamera(self.state, layout, k) for k in range(1, len(layout.cameras))]
        self._cameras = [
            TrackedCamera(self.state, each, sigma > 0, settings.landmarks)
            for each, sigma in zip(terms, layout.depth_sigmas, strict=True)
        ]
        self._window = self._cameras[0].window  # all have the same clones
        self._ranged_ns: int | None = None  # the last image that came with depths

    def propagate(self, imu: ImuSamples, stamp_ns: int) -> None:
        """Advance to the instant of the image stamped `stamp_ns`."""
        state = self.state
        to_ns = max(stamp_ns + round(state.time_offset_s * NS_PER_S), state.motion.stamp_ns)
        span_s, R = (to_ns - state.motion.stamp_ns) / NS_PER_S, state.motion.R
        clipping = self._noise.clipping(imu, state.motion.stamp_ns, to_ns)
        self.adaptation.advance(span_s, judge=not (self.at_rest or clipping.any()))
        spectra = self.adaptation.raised(self._noise.spectra)
        spectra[:2] += clipping
        gain_s = 0.0 if self.at_rest else _SLOW_NOISE * span_s * self.adaptation.factors[1]
        self._noise_gained = R @ self._noise.accel_floor @ R.T * gain_s
        state.propagate(imu.steps(state.motion.stamp_ns, to_ns), to_ns, spectra)
        state.P[TIME_OFFSET, TIME_OFFSET] += self.adaptation.offset_spectrum * span_s
        for each in self._cameras:
            each.window.open(stamp_ns)
            if not self.at_rest:
                each.landmarks.drift(span_s)
        steps = imu.steps(to_ns - _TURN_RATE_SPAN_NS, to_ns)
        turn_rate = steps[:, 0] @ steps[:, 1:4] / steps[:, 0].sum() - state.motion.bias[:3]
        # At rest or in a straight line it is all noise, from which a false offset would be learnt.
        noise = spectra[0].trace() * NS_PER_S / _TURN_RATE_SPAN_NS
        turns = not self.at_rest and turn_rate @ turn_rate > _TURNING_SIGMAS**2 * noise
        state.clone(self._window.current, self.camera.T_imu_cam, turn_rate * turns)

    def update(self, tracks: Tracks, looks_still: bool) -> Array:
        """Correct the state with the frame's tracks; return the ids of the outliers."""
        self.state.hold_calibration = looks_still  # such a view shows only noise to learn from
        self._zero_velocity.update(looks_still)
        keep = not self._awaits_depth(tracks) and self._clone_is_worth_keeping()
        now_ns, ranged_ns = self._window.stamps_ns[self._window.current], self._ranged_ns
        self.state.ranged = ranged_ns is not None and bool(now_ns - ranged_ns < NS_PER_S)
        outliers = [
            camera.update(own, keep, self._noise_gained if k == tracks.best_camera else None)
            for k, (camera, own) in enumerate(zip(self._cameras, tracks.by_camera, strict=False))
        ]
        if any(each.landmarks.jolted for each in self._cameras):
            self.adaptation.note_jolt()
        if keep:
            self._zero_velocity.note_kept_clone()
        for each in self._cameras:
            each.close(keep)
        return np.concatenate(outliers)

    @property
    def at_rest(self) -> bool:
        return self._zero_velocity.at_rest

    @property
    def tested(self) -> int:
        """How many tracks and landmarks have been put to the chi-square test."""
        return sum(each.gate.tested for each in self._cameras)

    @property
    def failed(self) -> int:
        return sum(each.gate.failed for each in self._cameras)

    def reported_motion(self) -> Motion:
        """A copy of the state, its covariance raised by the noise that the filter leaves out."""
        own = self.state.motion
        covariance = own.covariance.copy()
        excess = own.R @ self._noise.accel_excess @ own.R.T
        covariance[VELOCITY, VELOCITY] += excess * _NOISE_MEMORY_S
        covariance[VELOCITY, VELOCITY] += _SPEED_SIGMA**2 * np.outer(own.v, own.v)
        return Motion(
            own.stamp_ns, own.R.copy(), own.v.copy(), own.p.copy(), own.bias.copy(), covariance
        )

    def landmarks_cam(self) -> tuple[Array, Array]:
        """The track ids (N,) of the first camera's landmarks, and where they are in it (N, 3)."""
        return self._cameras[0].landmarks.in_camera()

    def past_poses(self) -> dict[int, Array]:
        """`T_odom_imu` as now estimated for the frames in the window, by image stamp."""
        kept = self._window.kept
        poses = self.state.clones[kept] @ inverse(self.camera.T_imu_cam)
        return dict(zip(self._window.stamps_ns[kept].tolist(), poses, strict=True))

    def _awaits_depth(self, tracks: Tracks) -> bool:
        """Whether a frame with depths is about to come, and this one has none."""
        now_ns = int(self._window.stamps_ns[self._window.current])
        if any(each.depths is not None for each in tracks.by_camera):
            self._ranged_ns = now_ns
        return self._ranged_ns is not None and 0 < now_ns - self._ranged_ns < DEPTH_GAP_NS

    def _clone_is_worth_keeping(self) -> bool:
        window, clones = self._window, self.state.clones
        if not window.kept:
            return True
        if self.at_rest:
            return self._zero_velocity.resting_slot is None
        last, now = window.kept[-1], window.current
        gap_s = (window.stamps_ns[now] - window.stamps_ns[last]) / NS_PER_S
        baseline = np.linalg.norm(clones[now, :3, 3] - clones[last, :3, 3])
        unseen = (each.mostly_unseen_from(last) for each in self._cameras)
        hurried = baseline > _CLONE_BASELINE_M or any(unseen)
        return bool(gap_s > (_CLONE_GAP_S if hurried else _SLOW_CLONE_GAP_S))
