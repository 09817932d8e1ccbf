from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from flock_slam.model.depth import DepthCamera
from flock_slam.recordings.clock.pairing import Paired
from flock_slam.recordings.opening import cut, read_recording
from flock_slam.ros.agent.rig_check import RigCheck
from flock_slam.ros.common.frames import Arrival
from flock_slam.ros.common.rig_finder import FoundRig


@pytest.fixture(scope="module")
def pairs(data):
    recording = cut(read_recording(data / "euroc" / "MH_01_start", cameras=2), 6, 1)
    return recording.rig, [(x.stamp_ns, x.image, *x.others) for x in islice(recording.frames(), 15)]


def findings(found, frames):
    check = RigCheck(found)
    for stamp_ns, *images in frames:
        arrivals = []
        for stream, image in enumerate(images):
            layout = {"width": 752, "height": 480, "step": image.strides[0], "is_bigendian": 0}
            encoding = "mono8" if image.dtype == np.uint8 else "32FC1"
            message = SimpleNamespace(data=image.tobytes(), encoding=encoding, **layout)
            arrivals.append(Arrival(stamp_ns, stream, message, 0))
        check.add(Paired(stamp_ns, tuple(arrivals)))
    return check.findings(wait=True)


def test_swapped_cameras_are_named_and_not_said_to_be_mended(pairs):
    (text,) = findings(FoundRig(pairs[0]), [(t, right, left) for t, left, right in pairs[1]])
    assert "left and right are swapped" in text and "the reverse; swap the topics" in text


def test_one_camera_on_both_topics_is_named(pairs):
    (text,) = findings(FoundRig(pairs[0]), [(t, left, left) for t, left, _ in pairs[1]])
    assert "hold the same images" in text


def test_floats_in_millimetres_are_named(pairs):
    rig, depth = replace(pairs[0], cameras=pairs[0].cameras[:1]), np.full((480, 752), 2500, "f4")
    found = FoundRig(rig, DepthCamera(rig.cameras[0].camera))
    frames = [(t, left, depth) for t, left, _ in pairs[1]]
    assert "depth_unit in depth_calibration, such as 0.001" in findings(found, frames)[0]
    assert not findings(replace(found, unit_m=0.001), frames)
