"""Whatever reaches the server, its maps are those that the sound keyframes alone would give."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keyframes import differing, recorded, renamed

from flock_slam.model.errors import MessageError, StoreError
from flock_slam.model.messages import Keyframe, Status
from flock_slam.model.settings import ServerSettings
from flock_slam.model.wire import MAX_MESSAGE_BYTES, layouts
from flock_slam.server.optimiser import Solution
from flock_slam.server.peers import MAX_AGENTS
from flock_slam.server.server import Server

SECOND = 10**9


def server_of(messages):
    server = Server(ServerSettings())
    for message in messages:
        server.receive(message)
    return server


@pytest.fixture(scope="module")
def sound(data):
    return recorded(data)[:8]


@pytest.fixture(scope="module")
def expected(sound):
    return server_of(sound).save()


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(st.permutations([*range(8), *range(8)]))
def test_order_and_repeats_make_no_difference(sound, expected, order):
    assert not differing(server_of(sound[i] for i in order).save(), expected)


def moved(keyframe, x_m):
    T = keyframe.odom_from_imu.copy()
    T[0, 3] += x_m
    return T


FLAWS = {
    "no rotation": (lambda k: {"odom_from_imu": np.diag([2.0, 1, 1, 1])}, "pose"),
    "a mirror": (lambda k: {"odom_from_imu": np.diag([-1.0, 1, 1, 1])}, "pose"),
    "no extrinsics": (lambda k: {"imu_from_camera": np.zeros((4, 4))}, "extrinsics"),
    "beyond the moon": (lambda k: {"odom_from_imu": moved(k, 1e300)}, "pose"),
    "a jump": (lambda k: {"odom_from_imu": moved(k, 5000)}, "too far"),
    "too fast": (lambda k: {"velocity": [1e6, 0, 0]}, "velocity"),
    "no focal length": (lambda k: {"intrinsics": np.zeros(8)}, "intrinsics"),
    "another camera": (lambda k: {"intrinsics": 1.5 * k.intrinsics}, "another camera"),
    "no image": (lambda k: {"image_size": [0, 0]}, "image size"),
    "negative noise": (lambda k: {"imu_noise": [-1, 0, 0, 0]}, "noise"),
    "a year's offset": (lambda k: {"time_offset_s": 3e7}, "offset"),
    "an old stamp": (lambda k: {"stamp_ns": k.stamp_ns - 5 * SECOND}, "its stamp is -4"),
    "the end of time": (lambda k: {"stamp_ns": 2**63 - 1}, "stamp"),
    "no name": (lambda k: {"agent": ""}, "name"),
    "oversized": (lambda k: {"frame_stamps_ns": np.zeros(MAX_MESSAGE_BYTES // 8)}, "limit"),
    "far ahead": (lambda k: {"sequence": 1000}, "predecessors"),
    "a twin's": (lambda k: {"sequence": 1}, "two agents"),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_an_impossible_keyframe_is_refused_and_leaves_no_trace(sound, expected, flaw):
    changes, why = FLAWS[flaw]
    server = server_of(sound[:4])
    with pytest.raises(MessageError, match=why):
        server.receive(replace(sound[4], **changes(sound[4])))
    for keyframe in sound[4:]:
        server.receive(keyframe)
    assert not differing(server.save(), expected) and not server.warnings


NUMERIC = [name for name, layout in layouts(Keyframe).items() if layout.dtype is not None]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(NUMERIC), st.sampled_from([0, 3]), st.integers(0, 2**32), st.booleans())
def test_no_value_in_any_field_stops_the_server_or_spoils_its_file(
    sound, name, at, seed, all_of_it
):
    random, keyframes = np.random.default_rng(seed), list(sound[:5])
    value = np.array(getattr(sound[at], name), layouts(Keyframe)[name].dtype)
    wild = random.choice([-1, 0, 1], value.shape) * 10 ** random.uniform(-3, random.integers(1, 19))
    chosen = random.random(value.shape) < (1.0 if all_of_it else 0.1)
    with suppress(MessageError):
        keyframes.insert(
            at, replace(sound[at], **{name: np.where(chosen, wild, value).astype(value.dtype)})
        )
    server = Server(ServerSettings())
    for keyframe in keyframes:
        with suppress(MessageError):
            server.receive(keyframe)
    server.feedback(0)
    Server(ServerSettings()).restore(server.save())
    assert all(np.isfinite(each.frames.poses).all() for each in server.result().trajectories)


def test_only_what_is_committed_is_acknowledged(sound, expected):
    server, committed = Server(ServerSettings()), []

    def commit(keyframe):
        if len(committed) == room:
            raise StoreError("full")
        committed.append(keyframe.sequence)

    server.commit, room = commit, 3
    for keyframe in sound:
        with suppress(StoreError):
            server.receive(keyframe)
    assert server.feedback(0)[0].acknowledged == 3
    room = 100
    server.receive(sound[3])
    assert server.feedback(SECOND)[0].acknowledged == 8 and committed == list(range(8))
    assert not differing(server.save(), expected)


def test_two_agents_under_one_name_are_kept_apart_and_reported(sound, data):
    twin = renamed(recorded(data, "MH_03_flight", "blue")[:8], agent="red", run_id=77)
    server = server_of(each for pair in zip(sound, twin, strict=True) for each in pair)
    for run_id in [0, 77] * 12:
        server.receive(Status("red", run_id, False))
    stamps = [run.keyframes.stamps_ns.tolist() for run in server.result().trajectories]
    assert stamps == [[each.stamp_ns for each in own] for own in (sound, twin)]
    (warning,) = server.warnings
    assert "two agents are named red" in warning


def test_an_agent_that_reboots_again_and_again_is_not_taken_for_two():
    assert not server_of(Status("red", n // 3, False) for n in range(300)).warnings


def test_agents_past_the_limit_are_refused_until_others_have_left():
    server = server_of(Status(f"uav{n}", 0, False) for n in range(MAX_AGENTS))
    server.feedback(0)
    with pytest.raises(MessageError, match=f"takes {MAX_AGENTS}"):
        server.receive(Status("late", 0, False))
    server.feedback(61 * SECOND)
    server.receive(Status("late", 0, False))


def test_an_agent_that_returns_after_minutes_carries_on_its_run(sound, expected):
    server = server_of(sound[:4])
    for now_s in (0, 600):
        server.feedback(now_s * SECOND)
    for keyframe in sound[2:]:
        server.receive(keyframe)
    (feedback,) = server.feedback(601 * SECOND)
    assert feedback.whole and feedback.acknowledged == 8 and not differing(server.save(), expected)


def test_a_job_that_is_given_up_is_a_warning_and_leaves_the_map(sound, expected):
    server = server_of(sound)
    assert server.next_job() is not None
    server.finish_job(Solution(None, "it died"))
    assert "it died" in server.warnings[0] and not differing(server.save(), expected)
