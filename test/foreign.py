"""Bags and videos as other people's drivers and recorders write them."""

import io
from fractions import Fraction

import cv2
import made_up
import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from flock_slam.model.samples import Frame

PX4 = "px4_msgs/msg/SensorCombined"
PACKET = "ffmpeg_image_transport_msgs/msg/FFMPEGPacket"
VIDEO = "foxglove_msgs/msg/CompressedVideo"
_FIELDS = {
    PX4: "uint64 timestamp;float32[3] gyro_rad;uint32 gyro_integral_dt;"
    "int32 accelerometer_timestamp_relative;float32[3] accelerometer_m_s2;"
    "uint32 accelerometer_integral_dt;uint8 accelerometer_clipping;uint8 gyro_clipping;"
    "uint8 accel_calibration_count;uint8 gyro_calibration_count",
    PACKET: "std_msgs/Header header;int32 width;int32 height;string encoding;uint64 pts;"
    "uint8 flags;bool is_bigendian;uint8[] data",
    VIDEO: "builtin_interfaces/Time timestamp;string frame_id;uint8[] data;string format",
}


class Messages:
    """Makes rows of a bag: when each was recorded, its topic, and the message."""

    def __init__(self, ros1=False):
        self.ros1, self.store = (
            ros1,
            get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE),
        )
        for name, fields in {} if ros1 else _FIELDS.items():
            self.store.register(get_types_from_msg(fields.replace(";", "\n"), name))

    def new(self, kind, *fields):
        return self.store.types[kind](*fields)

    def time(self, stamp_ns):
        return self.new("builtin_interfaces/msg/Time", *divmod(int(stamp_ns), 10**9))

    def header(self, stamp_ns):
        return self.new("std_msgs/msg/Header", *[0] * self.ros1, self.time(stamp_ns), "")

    def images(self, frames, topic="/cam0/image_raw"):
        rows = []
        for frame in frames:
            (height, width), size = frame.image.shape, frame.image.itemsize
            layout = height, width, f"mono{8 * size}", 0, width * size
            fields = self.header(frame.stamp_ns), *layout, frame.image.ravel().view(np.uint8)
            rows.append((frame.stamp_ns, topic, self.new("sensor_msgs/msg/Image", *fields)))
        return rows

    def samples(self, stamps_ns, gyro, accel, topic="/imu0"):
        level, none, rows = self.new("geometry_msgs/msg/Quaternion", 0, 0, 0, 1), np.zeros(9), []
        for stamp_ns, *both in zip(stamps_ns.tolist(), gyro, accel, strict=True):
            w, a = (self.new("geometry_msgs/msg/Vector3", *each) for each in both)
            fields = self.header(stamp_ns), level, none, w, none, a, none
            rows.append((stamp_ns, topic, self.new("sensor_msgs/msg/Imu", *fields)))
        return rows

    def write(self, path, rows, zstd=None, storage="SQLITE3"):
        if self.ros1:
            bag, serialize = rosbag1.Writer(path), self.store.serialize_ros1
        else:
            bag = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
            serialize = self.store.serialize_cdr
            if zstd:
                bag.set_compression(rosbag2.CompressionMode[zstd], rosbag2.CompressionFormat.ZSTD)
        connections = {}
        with bag:
            for recorded_ns, topic, message in sorted(rows, key=lambda row: row[0]):
                kind = message.__msgtype__
                if topic not in connections:
                    connections[topic] = bag.add_connection(topic, kind, typestore=self.store)
                bag.write(connections[topic], recorded_ns, serialize(message, kind))
        return path


def panning(count=20, step_px=2):
    """Frames of `made_up`'s camera sliding over a smooth texture, so that no two are alike."""
    noise = np.random.default_rng(0).uniform(0, 255, (16, 24 + count * step_px // 4 + 1))
    wall = cv2.resize(noise, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC).clip(0, 255)
    return [
        Frame(made_up.FIRST_NS + made_up.FRAME_NS * i, wall[:, i * step_px :][:, :96].astype("u1"))
        for i in range(count)
    ]


def encoded(frames, codec="h264", file=None, b_frames=0):
    """Each packet as its frame's number and its bytes, with a keyframe in eight."""
    import av

    with av.open(str(file) if file else io.BytesIO(), "w", None if file else codec) as container:
        stream = container.add_stream({"h264": "libx264", "hevc": "libx265"}[codec], rate=20)
        stream.height, stream.width = frames[0].image.shape
        params = f"keyint=8:scenecut=0:bframes={b_frames}:b-adapt=0"
        own = (
            {"x264-params": params} if codec == "h264" else {"x265-params": f"{params}:log-level=0"}
        )
        stream.options = {"crf": "8", **own}
        packets = []
        for number, frame in enumerate(frames):
            picture = av.VideoFrame.from_ndarray(np.dstack([frame.image] * 3), "rgb24")
            picture.pts, picture.time_base = number, Fraction(1, 20)
            packets += stream.encode(picture)
        packets += stream.encode()
        found = [(round(each.pts * each.time_base * 20), bytes(each)) for each in packets]
        container.mux(packets)
    return found


def assert_shows(recording, frames, tolerance=0):
    """`tolerance` is in grey levels, on average."""
    found = list(recording.frames())
    assert [each.stamp_ns for each in found] == [each.stamp_ns for each in frames]
    for one, other in zip(found, frames, strict=True):
        assert np.abs(one.image - other.image.astype(float)).mean() <= tolerance
