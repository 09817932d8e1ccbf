import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from flock_slam.model.errors import MessageError
from flock_slam.model.wire import layouts
from flock_slam.pair.stereo.consensus import Penalty
from flock_slam.pair.stereo.messages import StereoConsensus, StereoKeyframe

ROOT = Path(__file__).parents[3]


@pytest.fixture
def admm(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import stereo_admm

    return stereo_admm


def test_in_flight_both_windows_are_the_central_solution(admm, windows):
    assert admm.worst_gap_m(windows, admm.solve_centrally(windows)) < 0.001 * windows[0].depth_m()


def test_two_processes_that_lose_messages_reach_the_central_solution(admm, windows):
    central, start = admm.solve_centrally(windows), admm.disturbed(windows)
    assert admm.worst_gap_m(start, central) > 0.1
    assert admm.worst_gap_m(admm.solve_apart([start], rounds=20, loss=0.3)[0], central) < 0.002


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("quaternions", lambda old: 2 * old),
        ("duals", lambda old: old[1:]),
        ("duals", lambda old: old * np.nan),
        ("sides", lambda old: old + 1),
        ("stamps_ns", lambda old: old[::-1]),
        ("weights", lambda old: -old),
        ("imu_noise", lambda old: 0 * old),
        ("imu_from_camera", lambda old: 2 * old),
        ("positions", lambda old: old + 1e30),
    ],
)
def test_a_malformed_round_is_refused(flown, windows, field, change):
    message = flown.members[0].uav.mapper.penalty.message
    Penalty(message, windows[0])
    with pytest.raises(MessageError):
        Penalty(replace(message, **{field: change(getattr(message, field))}), windows[0])


@pytest.mark.parametrize("kind", [StereoKeyframe, StereoConsensus])
def test_the_ros_message_has_the_same_fields_and_types(kind):
    text = (ROOT / f"msg/msg/{kind.__name__}.msg").read_text()
    declared = re.findall(r"^(\w+)(?:\[\d*\])? (\w+)", text, re.MULTILINE)
    ours = [
        (each.dtype.name if each.dtype else "string", name) for name, each in layouts(kind).items()
    ]
    assert declared == [("uint8", "protocol_version"), *ours]
