"""A real flight's truth, made into a motion that its real IMU could have measured.

Published truth is not smooth: EuRoC's Machine Hall positions step by up to 10 cm between two
samples, which a camera would see and the IMU did not feel. So the truth gives the slow part of
the motion, and the integrated IMU the fast part.
"""

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.model.rig import ImuNoise
from flock_slam.model.samples import GRAVITY_M_S2, NS_PER_S, ImuSamples, Trajectory
from flock_slam.sim.motion import Motion, without_sign_flips

_TURN_CROSSOVER_S = 0.25  # faster turns come from the gyro
_NODE_GAP_S = 0.1
_TRUTH_SIGMA_M = 0.004  # at each node; larger departures count only linearly (Huber)
# An IMU in flight errs several times more than its data sheet says. Trusting it more would distort
# the motion to fit its errors, and hand estimators a better IMU than the real one.
_IN_FLIGHT = 5.0
_WORST_GYRO_RAD_S = 0.03  # EuRoC's truth and gyro differ by a tenth of this at most
_WORST_SHIFT_M = 0.3
_WORST_FORCE_M_S2 = 1.0  # far above any bias
_POSITION_SMOOTHING_S, _TURN_SMOOTHING_S = 0.12, 0.015  # with no IMU to go by


def smoothed(truth: Trajectory) -> Motion:
    """`truth` without its steps, for a flight whose IMU must be synthesised."""
    step_s, rough = 0.005, _through(truth)
    stamps_ns = rough.stamps_ns(1 / step_s)
    poses = rough.trajectory(stamps_ns).poses
    quaternions = without_sign_flips(Rotation.from_matrix(poses[:, :3, :3]).as_quat())
    return Motion(
        stamps_ns,
        _smooth(poses[:, :3, 3], _POSITION_SMOOTHING_S / step_s),
        _smooth(quaternions, _TURN_SMOOTHING_S / step_s),
    )


def reconciled(
    truth: Trajectory, imu: ImuSamples, noise: ImuNoise, name: str
) -> tuple[Motion, ImuSamples]:
    """The motion, and the untouched samples that it spans. Refuses a pair that disagrees."""
    imu = imu.between(int(truth.stamps_ns[0]) - 1, int(truth.stamps_ns[-1]))
    if len(imu) < 2 or imu.stamps_ns[-1] - imu.stamps_ns[0] < 2 * NS_PER_S:
        raise RecordingError(f"{name}: truth and IMU overlap by under 2 s; put them on one clock")
    t = (imu.stamps_ns - imu.stamps_ns[0]) / NS_PER_S
    rough = _through(truth).trajectory(imu.stamps_ns)
    R_world_imu = _orientations(t, Rotation.from_matrix(rough.poses[:, :3, :3]), imu.gyro, name)
    positions = _positions(t, rough.positions, R_world_imu.as_matrix(), imu.accel, noise)
    force_world = R_world_imu.apply(imu.accel).mean(axis=0)
    shift_m = np.linalg.norm(positions - rough.positions, axis=1).max()
    if shift_m > _WORST_SHIFT_M or abs(force_world[2] - GRAVITY_M_S2) > _WORST_FORCE_M_S2:
        raise RecordingError(
            f"{name}: truth and accelerometer disagree; the truth must be in "
            "metres with z up, and the accelerometer in m/s^2"
        )
    return Motion(imu.stamps_ns, positions, R_world_imu.as_quat()), imu


def _through(truth: Trajectory) -> Motion:
    quaternions = Rotation.from_matrix(truth.poses[:, :3, :3]).as_quat()
    return Motion(truth.stamps_ns, truth.positions, quaternions)


def _smooth(signal: Array, sigma: float) -> Array:
    """A Gaussian filter that keeps the slope at both ends."""
    pad = int(6 * sigma) + 1
    padded = np.pad(signal, ((pad, pad), (0, 0)), mode="reflect", reflect_type="odd")
    return np.asarray(gaussian_filter1d(padded, sigma, axis=0, truncate=6.0)[pad:-pad])


def _orientations(t: Array, truth: Rotation, gyro: Array, name: str) -> Rotation:
    gaps_s = np.diff(t)[:, None]
    rates = (gyro[1:] + gyro[:-1]) / 2
    excess = rates - (truth[:-1].inv() * truth[1:]).as_rotvec() / gaps_s
    bias = excess.mean(axis=0)
    residual = np.sqrt((_smooth(excess - bias, 0.05 / gaps_s.mean()) ** 2).mean())
    if residual > _WORST_GYRO_RAD_S:
        raise RecordingError(
            f"{name}: truth and gyro disagree by {residual:.2f} rad/s; the truth must be the IMU's "
            "pose on the IMU's clock"
        )
    steps = Rotation.from_rotvec((rates - bias) * gaps_s).as_matrix()
    turned = np.tile(np.eye(3), (len(t), 1, 1))
    for i, step in enumerate(steps):
        turned[i + 1] = turned[i] @ step
    integrated = Rotation.from_matrix(turned)
    drift = without_sign_flips((truth * integrated.inv()).as_quat())
    return Rotation.from_quat(_smooth(drift, _TURN_CROSSOVER_S / gaps_s.mean())) * integrated


def _positions(t: Array, truth: Array, R_world_imu: Array, accel: Array, noise: ImuNoise) -> Array:
    """The twice integrated accelerometer, plus a correction c that leads it along the truth.

    At nodes, c'' + R b - tilt is the accelerometer's white noise, the bias b walks, and the tilt
    of the truth's frame against gravity is constant. That is linear least squares.
    """
    force = np.einsum("nij,nj->ni", R_world_imu, accel)
    acceleration = force - (0.0, 0.0, GRAVITY_M_S2)
    steady = acceleration.mean(axis=0)  # taken out so that the integral stays small
    velocity = cumulative_trapezoid(acceleration - steady, t, axis=0, initial=0)
    integrated = cumulative_trapezoid(velocity, t, axis=0, initial=0)

    nodes = np.linspace(0.0, t[-1], round(t[-1] / _NODE_GAP_S) + 1)
    count, gap_s = len(nodes), nodes[1]
    wanted = CubicSpline(t, truth - integrated)(nodes).ravel()
    size = 3 * count
    R_nodes = R_world_imu[np.searchsorted(t, nodes[1:-1])]
    second = sparse.diags([1.0, -2.0, 1.0], [0, 3, 6], (size - 6, size)) / gap_s**2
    turned_bias = sparse.block_diag(list(R_nodes)) @ sparse.eye(size - 6, size, 3)
    tilt = sparse.csr_matrix(np.tile(-np.eye(3, 2), (count - 2, 1)))
    white = np.sqrt(gap_s) / (_IN_FLIGHT * noise.accel_density)
    walk = sparse.diags([-1.0, 1.0], [0, 3], (size - 3, size)) / (
        _IN_FLIGHT * noise.accel_walk * np.sqrt(gap_s)
    )
    model = sparse.bmat([[white * second, white * turned_bias, white * tilt], [None, walk, None]])
    target = np.append(white * np.tile(steady, count - 2), np.zeros(size - 3))
    normal, neg_gradient = model.T @ model, model.T @ target
    weak_prior = np.ones(size + 2)  # without turns, bias and tilt cannot be told apart
    weights = np.full(size, _TRUTH_SIGMA_M**-2)
    for _ in range(4):
        anchors = sparse.diags(np.append(weights, weak_prior))
        right_side = neg_gradient + np.append(weights * wanted, np.zeros(size + 2))
        # The matrix is positive definite; pivoting would only fill it in.
        factor = splu((normal + anchors).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        correction = factor.solve(right_side)[:size]
        weights = 1 / (_TRUTH_SIGMA_M * np.maximum(np.abs(correction - wanted), _TRUTH_SIGMA_M))
    return np.asarray(integrated + CubicSpline(nodes, correction.reshape(-1, 3))(t))
