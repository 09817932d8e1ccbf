"""One unbroken run of one agent, as the server knows it."""

from dataclasses import dataclass, field, replace

import numpy as np

from flock_slam.frontend.working_size import resized
from flock_slam.geometry.arrays import Array
from flock_slam.model.calibration import CalibrationEstimate
from flock_slam.model.messages import Keyframe
from flock_slam.model.rig import ImuNoise, MountedCamera, Rig
from flock_slam.server.map.imu_log import ImuLog
from flock_slam.server.map.intrinsics import IntrinsicsCorrection, as_estimate

# Until its spectrum is learnt, an accelerometer is taken to be this many times noisier than the
# filter takes it: to an adjustment, too much noise does little harm, and too little does much.
_UNLEARNT = 3.0


@dataclass(eq=False)
class Run:
    """`keyframes` are the ids of all its keyframes, culled ones too, by sequence number."""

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

    imu: ImuLog = field(init=False)
    accel_spectrum: Array = field(init=False)  # (3, 3), learnt at each global adjustment
    metric: bool = field(init=False)  # it gives its map a scale
    image_size: tuple[int, int] = field(
        init=False
    )  # as the camera gives them; `rig` may be smaller

    def __post_init__(self) -> None:
        self.imu = ImuLog(self.rig.imu_noise)
        self.accel_spectrum = _UNLEARNT**2 * ImuNoise().in_flight().spectra[1]
        self.metric = self.rig.has_imu
        self.image_size = self.rig.cameras[0].camera.width, self.rig.cameras[0].camera.height

    @staticmethod
    def begun_by(keyframe: Keyframe, index: int) -> "Run":
        return Run.of(index, keyframe.agent, keyframe.run_id, keyframe.rig)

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
        return replace(estimate, given=replace(estimate.given, camera=camera))
