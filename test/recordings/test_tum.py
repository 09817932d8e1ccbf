import made_up
import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.tum import read_tum, write_tum


def test_written_poses_open_in_evo_and_keep_their_nanoseconds(tmp_path):
    trajectory = made_up.spiral(100)
    write_tum(tmp_path / "a.tum", trajectory)
    theirs, ours = read_tum_trajectory_file(tmp_path / "a.tum"), read_tum(tmp_path / "a.tum")
    np.testing.assert_allclose(theirs.poses_se3, trajectory.poses, atol=1e-8)
    np.testing.assert_allclose(ours.poses, trajectory.poses, atol=1e-8)
    assert ours.stamps_ns.tolist() == trajectory.stamps_ns.tolist()


@pytest.mark.parametrize(
    ("name", "first_ns"),
    [("MH01_vio_mono.tum", 1403636579763555527), ("MH01_orbslam3_ns.tum", 1403636626263555584)],
)
def test_other_systems_stamps_are_read_in_either_unit(data, name, first_ns):
    assert read_tum(data / "odometry" / name).stamps_ns[0] == first_ns


@pytest.mark.parametrize("name", ["kitti07_stereovo.kitti", "kitti00_monovo_scalerecovered.kitti"])
def test_kitti_matrices_are_not_mistaken_for_tum_poses(data, name):
    with pytest.raises(RecordingError, match=name):
        read_tum(data / "odometry" / name)
