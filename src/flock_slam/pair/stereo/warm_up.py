"""Loads the kernels, or compiles them, so that no frame of a flight waits for one."""

import numpy as np

from flock_slam.geometry.lie import exp_so3, hat, log_so3
from flock_slam.geometry.matching import match_along_lines, packed
from flock_slam.geometry.preintegration import integrate
from flock_slam.geometry.radtan import RadTanCamera
from flock_slam.model.features import Features
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import Frame, ImuSamples
from flock_slam.optim.bundle import SchurComplement
from flock_slam.optim.imu_factor import ImuFactor
from flock_slam.pair.stereo.association import match_anywhere
from flock_slam.pair.stereo.observations import normal_blocks, triangulate
from flock_slam.pair.stereo.tracking import PoseFilter
from flock_slam.pair.stereo.views import ImageFrontEnd


def warm_up() -> None:
    zero, one = np.zeros(3), np.eye(3)
    frame = Frame(0, np.random.default_rng(0).integers(256, size=(120, 160), dtype=np.uint8))
    front_end = ImageFrontEnd(RadTanCamera(160, 120, 100.0, 100.0, 80.0, 60.0))
    front_end.track(frame, one)
    xy, _, descriptors = front_end.describe(frame, front_end.track(frame, one))
    bits, sigmas = packed(descriptors), np.ones(len(xy))
    match_anywhere(bits, Features(xy, sigmas, bits))
    match_along_lines(np.zeros((len(xy), 3)), bits, xy, bits, sigmas)
    imu = ImuSamples(np.array([0, 10**7]), np.zeros((2, 3)), np.ones((2, 3)))
    steps = imu.steps(0, 10**7)
    integrate(one, zero, zero, steps, np.zeros(6), 0.0)
    states = np.array([np.eye(4)] * 2), np.zeros((2, 3)), np.zeros((2, 6))
    ImuFactor.of(steps, np.zeros(6), ImuNoise()).evaluate(*states)
    PoseFilter(0, np.eye(4), zero, np.zeros(6)).predict(imu, 10**7, ImuNoise())
    hat(log_so3(exp_so3(zero)))
    cameras, tables = np.eye(4)[None], (np.ones((1, 1, 2)), np.ones((1, 1)))
    SchurComplement(normal_blocks(cameras, zero[None], np.ones((1, 3)), *tables), np.ones(3))
    triangulate(cameras, *tables)
