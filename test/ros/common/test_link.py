import re
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("flock_slam_msgs.msg")

from rclpy.serialization import deserialize_message, serialize_message
from ros.messages import sample

from flock_slam.model.errors import MessageError
from flock_slam.model.mesh_messages import MAX_BRICKS, PieceReceipt, SubVolumePiece
from flock_slam.model.messages import Feedback, Keyframe, KeyframeImage, RigKeyframe, Status
from flock_slam.model.range_messages import Correction, RangeReport
from flock_slam.model.wire import encode, layouts
from flock_slam.ros.common.link import from_ros, ros_type, to_ros

MSG = Path(__file__).parents[3] / "msg" / "msg"
KINDS = [
    Keyframe,
    KeyframeImage,
    Status,
    Feedback,
    RangeReport,
    Correction,
    SubVolumePiece,
    PieceReceipt,
]
each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.mark.parametrize("kind", [*KINDS, RigKeyframe])
def test_msg_file_and_model_declare_the_same_fields(kind):
    expected = [("uint8", "protocol_version")]
    for name, layout in layouts(kind).items():
        base = "string" if layout.dtype is None else layout.dtype.name
        size = "[]" if -1 in layout.shape else f"[{np.prod(layout.shape)}]" if layout.shape else ""
        expected.append((base + size, name))
    declared = re.findall(r"^(\w\S*) (\w+)", (MSG / f"{kind.__name__}.msg").read_text(), re.M)
    assert declared == expected
    built = list(ros_type(kind).get_fields_and_field_types())
    assert built == [name for _, name in expected], "the messages need rebuilding"


@each_kind
@pytest.mark.parametrize("rows", [0, 1, 200])
def test_message_survives_cdr_at_about_its_wire_size(kind, rows):
    message = sample(kind, min(rows, MAX_BRICKS) if kind is SubVolumePiece else rows)
    cdr = serialize_message(to_ros(message))
    assert encode(from_ros(kind, deserialize_message(cdr, ros_type(kind)))) == encode(message)
    padding = 4 + 4 * len(layouts(kind))
    assert 0 <= len(cdr) - len(encode(message)) <= padding


@pytest.mark.parametrize(
    ("field", "value", "complaint"),
    [
        ("protocol_version", 99, "same release"),
        ("descriptors", [1] * 33, "descriptors"),
        ("levels", [0], "differ in length"),
        ("time_offset_s", float("nan"), "not finite"),
        ("camera_model", "mirror", "unknown camera"),
    ],
)
def test_malformed_keyframe_is_refused(field, value, complaint):
    message = to_ros(sample(Keyframe, 5))
    setattr(message, field, value)
    with pytest.raises(MessageError, match=complaint):
        from_ros(Keyframe, message)
