import numpy as np
from scipy.spatial.transform import Rotation

from flock_slam.geometry.lie import inverse, transform
from flock_slam.model.samples import Odometry
from flock_slam.ros.common.body import Body


def pose(rotation_vector, position):
    return transform(Rotation.from_rotvec(rotation_vector).as_matrix(), np.array(position))


T_BASE_IMU = pose([0.3, -1.2, 0.5], [0.2, -0.1, 0.3])
T_ODOM_IMU = pose([-0.4, 0.2, 2.0], [5.0, 1.0, 2.0])
TWIST = np.array([1.0, -0.5, 0.2, 0.4, -0.9, 1.3])
ROOT = np.random.default_rng(0).normal(size=(6, 6)) * 1e-3


def of_body(T_odom_imu=T_ODOM_IMU, twist=TWIST):
    covariance = ROOT @ ROOT.T
    odometry = Odometry(1, T_odom_imu, twist[:3], twist[3:], covariance, covariance)
    return Body(T_BASE_IMU).odometry(odometry)


def test_twist_is_the_body_frames_own_motion():
    step_s = 1e-6
    before = T_ODOM_IMU @ inverse(T_BASE_IMU)
    after = T_ODOM_IMU @ pose(TWIST[3:] * step_s, TWIST[:3] * step_s) @ inverse(T_BASE_IMU)
    moved, body = inverse(before) @ after, of_body()
    assert np.allclose(body.T_odom_imu, before)
    assert np.allclose(body.velocity_imu, moved[:3, 3] / step_s, atol=1e-4)
    turned = Rotation.from_matrix(moved[:3, :3]).as_rotvec()
    assert np.allclose(body.angular_velocity_imu, turned / step_s, atol=1e-4)


def test_covariances_are_those_of_the_errors_carried_to_the_body():
    body, pose_errors, twist_errors = of_body(), [], []
    for error in ROOT.T:
        turned = Rotation.from_rotvec(error[3:]).as_matrix() @ T_ODOM_IMU[:3, :3]
        wrong = of_body(transform(turned, T_ODOM_IMU[:3, 3] + error[:3]), TWIST + error)
        T, T_right = wrong.T_odom_imu, body.T_odom_imu
        angle = Rotation.from_matrix(T[:3, :3] @ T_right[:3, :3].T).as_rotvec()
        pose_errors.append([*(T - T_right)[:3, 3], *angle])
        spin = wrong.angular_velocity_imu - body.angular_velocity_imu
        twist_errors.append([*(wrong.velocity_imu - body.velocity_imu), *spin])
    for errors, claimed in (
        (pose_errors, body.pose_covariance),
        (twist_errors, body.twist_covariance),
    ):
        assert np.allclose(np.transpose(errors) @ errors, claimed, atol=1e-8)
