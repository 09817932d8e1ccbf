"""One unbroken run of one agent, as the server knows it."""

from dataclasses import dataclass, field

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.messages import Keyframe
from flock_slam.model.rig import ImuNoise, Rig
from flock_slam.model.samples import NS_PER_S
from flock_slam.server.imu_log import ImuLog
from flock_slam.server.lens import Lens

# Until its spectrum is learnt, an accelerometer is taken to be this many times noisier than the
# filter takes it: an adjustment, unlike a filter, loses little by doubt and much by its lack.
_UNLEARNT = 3.0


@dataclass(eq=False)
class Run:
    """`keyframes` are the ids of all its keyframes, culled ones too, by sequence number."""

    index: int
    agent: str
    run_id: int
    map_id: int
    rig: Rig  # as its first keyframe gave it
    T_imu_cam: Array
    noise: ImuNoise
    reach: Array  # the largest |x| and |y| that its camera sees
    time_offset_s: float = 0.0  # the newest estimate, which serves for all its keyframes
    lens: Lens = Lens()  # its features have been straightened by this
    T_map_origin: Array = field(default_factory=lambda: np.eye(4))
    keyframes: list[int] = field(default_factory=list)
    frame_stamps_ns: list[Array] = field(default_factory=list)
    frame_poses: list[Array] = field(default_factory=list)  # as `T_chain_imu`; only with no IMU
    track_ids: Array = field(default_factory=lambda: np.empty(0, np.uint32))  # of the newest

    imu: ImuLog = field(init=False)
    accel_spectrum: Array = field(init=False)  # (3, 3), learnt at each global adjustment
    metric: bool = field(init=False)  # it gives its map a scale

    def __post_init__(self) -> None:
        self.imu = ImuLog(self.noise.gyro_density)
        self.accel_spectrum = _UNLEARNT**2 * self.noise.spectra[1]
        self.metric = self.rig.has_imu

    @staticmethod
    def begun_by(keyframe: Keyframe, index: int) -> "Run":
        return Run.of(index, keyframe.agent, keyframe.run_id, keyframe.rig)

    @staticmethod
    def of(index: int, agent: str, run_id: int, rig: Rig) -> "Run":
        """A run in a map of its own."""
        mount, camera = rig.cameras[0], rig.cameras[0].camera
        grid = np.mgrid[0 : camera.width : 17j, 0 : camera.height : 17j].reshape(2, -1).T
        reach = np.nan_to_num(np.abs(camera.undistort(grid))).max(axis=0)
        noise = rig.imu_noise.in_flight()
        return Run(index, agent, run_id, index, rig, mount.T_imu_cam, noise, reach)

    def instant_ns(self, stamp_ns: int) -> int:
        """When the image of that stamp was taken, on the IMU's clock."""
        return int(stamp_ns) + round(self.time_offset_s * NS_PER_S)
