import made_up
import numpy as np
import pytest

from flock_slam.model.errors import SettingsError
from flock_slam.model.results import AgentOutput
from flock_slam.model.samples import Odometry
from flock_slam.runtime.outputs import check_names
from flock_slam.runtime.runs import PoseLog


def test_live_poses_move_with_later_merges_but_not_with_later_corrections():
    def shift(x):
        return made_up.pose((0, 0, 0), (x, 0, 0))

    quarter_turn = made_up.pose((0, 0, np.pi / 2), (0, 0, 0))
    log = PoseLog()
    for x, T_map_odom, T_map_origin in [
        (1, np.eye(4), np.eye(4)),
        (2, shift(0.1), np.eye(4)),  # a correction
        (3, quarter_turn @ shift(0.1), quarter_turn),  # a merge
    ]:
        odometry = Odometry(x, shift(x), np.zeros(3), np.zeros(3), np.eye(6), np.eye(6))
        log.add(x, AgentOutput(odometry, 0, T_map_odom, T_map_origin, False, False))
    np.testing.assert_allclose(log.odometry().positions[:, 0], [1, 2, 3])
    np.testing.assert_allclose(log.live().positions[:, 1], [1, 2.1, 3.1])
    after_landing = log.live(shift(10) @ quarter_turn).positions
    np.testing.assert_allclose(after_landing[:, :2], [[10, 1], [10, 2.1], [10, 3.1]])


def test_the_point_cloud_holds_every_point(tmp_path):
    result, _ = made_up.write_result(tmp_path, {"a": (0, made_up.spiral(), None)})
    header, body = (tmp_path / "points.ply").read_bytes().split(b"end_header\n")
    assert b"format binary_little_endian 1.0" in header and b"element vertex 500\n" in header
    assert header.count(b"property") == 4
    np.testing.assert_allclose(np.frombuffer(body, "<f4").reshape(500, 4)[:, :3], result.points)


@pytest.mark.parametrize(
    "names",
    [
        [""],
        [".."],
        ["a/b"],
        ["-a"],
        ["a b"],
        ["<b>"],
        ["a\n"],
        ["x" * 65],
        ["summary.json"],
        ["Recordings"],
        ["uav", "UAV"],
    ],
)
def test_a_name_that_cannot_be_a_folder_of_its_own_is_refused(names):
    with pytest.raises(SettingsError, match="name"):
        check_names(names)
