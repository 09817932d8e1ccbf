import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from synthetic import numeric_jacobian

from flock_slam.geometry import lie
from flock_slam.geometry.alignment import align_points, align_upright

VECTORS = [np.array(v) for v in ([0.0, 0, 0], [1e-7, 0, 2e-7], [0.3, -1.1, 0.7], [0, 3.1415, 0])]


@pytest.mark.parametrize("v", VECTORS)
def test_exp_log_and_quaternions_agree_with_scipy(v):
    expected = Rotation.from_rotvec(v)
    assert lie.exp_so3(v) == pytest.approx(expected.as_matrix(), abs=1e-12)
    assert lie.log_so3(expected.as_matrix()) == pytest.approx(v, abs=1e-9)
    assert lie.quaternion_of(expected.as_matrix()) == pytest.approx(expected.as_quat(), abs=1e-9)
    assert lie.rotation_of(3 * expected.as_quat()) == pytest.approx(expected.as_matrix())


@pytest.mark.parametrize("v", VECTORS)
def test_right_jacobian_matches_a_numeric_one(v):
    numeric = numeric_jacobian(lambda d: lie.log_so3(lie.exp_so3(v).T @ lie.exp_so3(v + d)), 3)
    assert lie.right_jacobian(v) == pytest.approx(numeric, abs=1e-6)


def test_a_pose_fed_back_into_itself_stays_rigid_when_tidied():
    T = lie.transform(lie.exp_so3(VECTORS[2]).round(6), np.ones(3))
    for _ in range(100):
        T = lie.tidied(T @ lie.inverse(T) @ T)
    assert T[:3, :3] == pytest.approx(lie.exp_so3(VECTORS[2]), abs=1e-4)


def test_alignment_recovers_a_similarity():
    points, T = (
        np.random.default_rng(0).normal(size=(9, 3)),
        lie.transform(lie.exp_so3(VECTORS[2]), np.ones(3)),
    )
    found, scale = align_points(lie.apply(T, 2.5 * points), points, with_scale=True)
    assert (found, scale) == (pytest.approx(T), pytest.approx(2.5))


def test_upright_alignment_needs_only_one_pose():
    pose = lie.transform(lie.exp_so3(VECTORS[2]), np.ones(3))[None]
    T = lie.transform(lie.yaw_rotation(2.0), np.array([1.0, -2.0, 3.0]))
    assert align_upright(T @ pose, pose) == pytest.approx(T)
