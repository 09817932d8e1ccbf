import pytest

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.formats import topics


def cameras(*names):
    return {n: topics.COMPRESSED_IMAGE if "compressed" in n else topics.IMAGE for n in names}


@pytest.mark.parametrize(
    ("types", "named", "chosen", "warned"),
    [
        (cameras("/cam0/image", "/cam1/image"), "cam1/image", "/cam1/image", False),
        (cameras("/a/image/compressed", "/b/image"), "/a/image", "/a/image/compressed", False),
        (cameras("/a/image", "/a/image/compressed", "/a/depth/image"), None, "/a/image", False),
        (cameras("/right/image", "/left/image"), None, "/left/image", True),
        (cameras("/uav2/image"), "/uav1/image", "/uav2/image", True),
    ],
)
def test_the_named_or_evident_camera_is_chosen(types, named, chosen, warned):
    warnings = []
    assert topics.camera_topic(types, named, "a.bag", warnings) == chosen
    assert bool(warnings) == warned


@pytest.mark.parametrize(
    ("types", "named"),
    [
        (cameras("/down/image", "/front/image"), None),
        (cameras("/uav1/left/image", "/uav2/left/image"), None),
        (cameras("/cam0/image", "/cam1/image"), "/right/image"),
    ],
)
def test_a_doubtful_choice_is_left_to_the_user(types, named):
    with pytest.raises(RecordingError, match=f"set rostopic.*{', '.join(types)}"):
        topics.camera_topic(types, named, "a.bag", [])


def test_truth_is_never_the_imu_and_is_taken_from_beside_it():
    types = {
        "/firefly/ground_truth/imu": topics.IMU,
        "/firefly/vi_sensor/imu": topics.IMU,
        "/firefly/ground_truth/odometry": "nav_msgs/msg/Odometry",
        "/firefly/vi_sensor/ground_truth/odometry": "nav_msgs/msg/Odometry",
        "/firefly/vi_sensor/imu/estimate": topics.POSE,
    }
    imu = topics.imu_topic(types, None, "a.bag", [])
    assert imu == "/firefly/vi_sensor/imu"
    assert topics.truth_topic(types, imu) == "/firefly/vi_sensor/ground_truth/odometry"
