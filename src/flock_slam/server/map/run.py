"""One unbroken run of one agent, as the server knows it."""

from dataclasses import dataclass, field, replace

import numpy as np

from flock_slam.frontend.working_size import resized
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.image_warp import fitted_camera
from flock_slam.geometry.lie import inverse
from flock_slam.model.calibration import WARP, CalibrationEstimate, DepthBias
from flock_slam.model.messages import Keyframe
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig
from flock_slam.optim.imu_factor import ImuFactor
from flock_slam.server.map.imu_log import ImuLog
from flock_slam.server.map.intrinsics import IntrinsicsCorrection, as_estimate

# Until its spectrum is learnt, an accelerometer is taken to be this many times noisier than the
# filter takes it: to an adjustment, too much noise does little harm, and too little does much.
_UNLEARNT = 3.0


@dataclass(eq=False)
class Run:
    """`keyframes` are the ids of all its keyframes, culled ones too, by sequence number.

    Each further camera that is tracked has a run of its own, which follows the first camera's, its
    `lead`. It has keyframes at some of the lead's instants, with the same states.
    """

    index: int
    agent: str
    run_id: int
    map_id: int
    rig: Rig  # as its first keyframe gave it
    calibration: CalibrationEstimate  # its features have been corrected by this
    reach: Array  # the largest |x| and |y| that its camera sees
    time_offset_s: float = 0.0  # the agent's newest estimate
    lens: IntrinsicsCorrection = IntrinsicsCorrection()  # its features have been corrected by this
    T_map_origin: Array = field(default_factory=lambda: np.eye(4))
    keyframes: list[int] = field(default_factory=list)
    frame_stamps_ns: list[Array] = field(default_factory=list)
    frame_poses: list[Array] = field(default_factory=list)  # as `T_chain_imu`; only with no IMU
    track_ids: Array = field(default_factory=lambda: np.empty(0, np.uint32))  # of the newest
    lead: "Run | None" = None
    camera: int = 0  # its index in the rig
    followers: "dict[int, Run]" = field(default_factory=dict)  # by camera
    depth_bias: DepthBias = DepthBias()  # its features have been corrected by this
    baseline: Array = field(default_factory=lambda: np.zeros(2))  # x and y of its stereo partner
    cameras: tuple[MountedCamera, ...] = ()  # of the rig, as its agent last had them; not saved
    partners: tuple[int, ...] = ()  # as in `RigKeyframe`

    # Of its local window: the accelerometer's spectrum then, and the factors by their instants.
    preintegrated: tuple[Array | None, dict[tuple[int, ...], ImuFactor]] = field(
        default_factory=lambda: (None, {})
    )

    imu: ImuLog = field(init=False)
    accel_spectrum: Array = field(init=False)  # (3, 3), learnt at each global adjustment
    metric: bool = field(init=False)  # it gives its map a scale
    metric_odometry: bool = field(init=False)  # its own sensors give it that scale
    image_size: tuple[int, int] = field(
        init=False
    )  # as the camera gives them; `rig` may be smaller

    def __post_init__(self) -> None:
        self.imu = ImuLog(self.rig.imu_noise)
        self.accel_spectrum = _UNLEARNT**2 * ImuNoise().in_flight().spectra[1]
        self.metric = self.metric_odometry = self.rig.has_imu
        self.image_size = self.rig.cameras[0].camera.width, self.rig.cameras[0].camera.height

    @staticmethod
    def begun_by(keyframe: Keyframe, index: int, metric: bool = False) -> "Run":
        run = Run.of(index, keyframe.agent, keyframe.run_id, keyframe.rig)
        run.metric = run.metric_odometry = metric or keyframe.has_imu
        return run

    def follow(self, lead: "Run", camera: int) -> None:
        """Become the run of a further camera on the rig of `lead`."""
        self.lead, self.camera, lead.followers[camera] = lead, camera, self
        self.map_id, self.imu = lead.map_id, lead.imu
        self.metric, self.metric_odometry = lead.metric, lead.metric_odometry

    @property
    def first(self) -> "Run":
        """That of the rig's first camera."""
        return self.lead or self

    @staticmethod
    def of(index: int, agent: str, run_id: int, rig: Rig) -> "Run":
        """A run in a map of its own."""
        mount, camera = rig.cameras[0], rig.cameras[0].camera
        grid = np.mgrid[0 : camera.width : 17j, 0 : camera.height : 17j].reshape(2, -1).T
        reach = np.nan_to_num(np.abs(camera.undistort(grid))).max(axis=0)
        calibration = CalibrationEstimate.unrefined(MountedCamera(camera, mount.T_imu_cam))
        return Run(index, agent, run_id, index, rig, calibration, reach)

    @property
    def T_imu_cam(self) -> Array:
        return self.calibration.T_imu_cam

    def estimate(self) -> CalibrationEstimate | None:
        """Its camera as the map shows it, at the images' own size; None if that is not refined."""
        estimate = replace(self.calibration, imu_noise=self.imu.noise)
        if not self.rig.has_imu:
            estimate = as_estimate(self.lens, estimate.given)
        elif not estimate.covariance.any():
            return None
        camera = resized(estimate.given.camera, *self.image_size)
        estimate = replace(estimate, given=replace(estimate.given, camera=camera))
        return replace(estimate, others=self._further_cameras(estimate.corrected()))

    def _further_cameras(self, first: MountedCamera) -> tuple[MountedCamera, ...]:
        """A tracked one as the map shows it, and a stereo partner as it is fixed to its camera."""
        found = [first, *self.cameras[1:]]
        for index, partner in enumerate(self.partners):
            run = self.followers.get(index) if index else self
            if index and run and index not in self.partners and (estimate := run.estimate()):
                found[index] = estimate.corrected()
            if partner:
                T = inverse(self.cameras[index].T_imu_cam) @ self.cameras[partner].T_imu_cam
                T = (run.depth_bias if run else DepthBias()).true_partner(T)
                camera = found[partner].camera
                if run and run.rig.has_imu:  # depths go by what the two cameras share of an error
                    camera = fitted_camera(camera, run.calibration.correction[WARP])
                found[partner] = replace(
                    found[index], camera=camera, T_imu_cam=found[index].T_imu_cam @ T
                )
        return tuple(found[1:])
