import struct

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import Imu

from flock_slam.recordings.formats.bag_files import xyz
from flock_slam.ros.common.conversions import stamp_of
from flock_slam.ros.common.serialised import OdometryPacker, imu_reading


@pytest.mark.parametrize("letters", range(10))
def test_both_messages_are_as_rclpy_has_them_with_names_of_any_length(letters):
    imu = Imu()
    imu.header.stamp.sec, imu.header.stamp.nanosec, imu.header.frame_id = 17, 5, "i" * letters
    imu.angular_velocity.x, imu.angular_velocity.z, imu.linear_acceleration.y = 1.0, 2.0, 3.0
    assert imu_reading(serialize_message(imu)) == (17_000_000_005, (1, 0, 2), (0, 3, 0))

    names = "o" * letters, "bäse" + "b" * (letters // 2)
    read = deserialize_message(
        OdometryPacker(*names).packed(3 * 10**9 + 7, np.arange(85.0)), Odometry
    )
    assert (stamp_of(read), read.header.frame_id, read.child_frame_id) == (3 * 10**9 + 7, *names)
    pose, twist = read.pose.pose, read.twist.twist
    numbers = [*xyz(pose.position), *xyz(pose.orientation), pose.orientation.w]
    numbers += [*read.pose.covariance, *xyz(twist.linear), *xyz(twist.angular)]
    assert [*numbers, *read.twist.covariance] == list(range(85))


def test_a_big_endian_sender_is_read_too():
    data = struct.pack(">4siII4s37d", bytes(4), 17, 5, 4, b"imu", *range(37))
    assert imu_reading(data) == (17_000_000_005, (13, 14, 15), (25, 26, 27))
