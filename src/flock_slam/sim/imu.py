"""What an IMU measures along a motion."""

import numpy as np

from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import NS_PER_S, ImuSamples
from flock_slam.sim.motion import Motion, wander
from flock_slam.sim.scenario import ImuPlan

_ROTOR_BAND = (0.27, 0.42)  # where the rotors' tones fall, as a share of the sampling rate
_GYRO_VIBRATION = 0.05  # rad/s for each m/s^2, as on the EuRoC MAV


def synthesise_imu(
    motion: Motion, plan: ImuPlan, noise: ImuNoise, rng: np.random.Generator
) -> ImuSamples:
    """Samples with white noise, biases that start at random and walk, and vibration.

    The vibration would move the camera by micrometres, so it is left out of the motion.
    """
    stamps_ns = motion.stamps_ns(plan.rate_hz)
    R_world_imu = motion.trajectory(stamps_ns).poses[:, :3, :3]
    force_world = motion.acceleration_world(stamps_ns) + (0.0, 0.0, plan.gravity_m_s2)
    exact = np.hstack(
        [motion.angular_velocity_imu(stamps_ns), np.einsum("nji,nj->ni", R_world_imu, force_world)]
    )
    density, walk, bias, vibration = np.repeat(
        [
            (noise.gyro_density, noise.accel_density),
            (noise.gyro_walk, noise.accel_walk),
            (plan.gyro_bias_rad_s, plan.accel_bias_m_s2),
            (plan.vibration_m_s2 * _GYRO_VIBRATION, plan.vibration_m_s2),
        ],
        3,
        axis=1,
    )
    band_hz = (_ROTOR_BAND[0] * plan.rate_hz, _ROTOR_BAND[1] * plan.rate_hz)
    measured = (
        exact
        + bias * rng.standard_normal(6)
        + walk / np.sqrt(plan.rate_hz) * rng.standard_normal(exact.shape).cumsum(axis=0)
        + density * np.sqrt(plan.rate_hz) * rng.standard_normal(exact.shape)
        + vibration * wander(rng, (stamps_ns - stamps_ns[0]) / NS_PER_S, band_hz, 6)
    )
    return ImuSamples(stamps_ns, measured[:, :3], measured[:, 3:])
