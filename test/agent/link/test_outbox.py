"""The queue of keyframes: delivery over a bad link, and its bounds."""

import gc
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keyframes import acknowledgement, recorded

from flock_slam.agent.agent import Agent
from flock_slam.agent.link.outbox import Outbox, Shelf
from flock_slam.model.errors import MessageError, StoreError
from flock_slam.model.messages import Keyframe
from flock_slam.model.samples import Frame
from flock_slam.model.settings import AgentSettings
from flock_slam.model.wire import encode, size_of
from flock_slam.recordings.opening import open_recording
from flock_slam.replay.agent_driver import AgentDriver, Flight
from flock_slam.store.spill import DiskSpill

SECOND = 10**9


@pytest.fixture(scope="module")
def numbered(data):
    model = max(recorded(data)[2:4], key=size_of)  # the one with ORB
    return lambda sequence: replace(model, sequence=sequence)


def drain(outbox):
    """All that it delivers to a server that loses nothing."""
    while batch := outbox.due(0):
        yield from batch
        outbox.acknowledge(batch[-1].sequence + 1)


def test_a_long_backlog_waits_on_disk_and_comes_back_unchanged(numbered, tmp_path):
    spill = DiskSpill(tmp_path)
    outbox, count = Outbox(Shelf(spill)), 3200
    tracemalloc.start()
    for sequence in range(count):
        outbox.put(numbered(sequence))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 2.5 * 2**20 and spill.size > 0.9 * count * size_of(numbered(0)) > 16 * 2**20
    for sequence, keyframe in zip(range(count), drain(outbox), strict=True):
        assert encode(keyframe) == encode(numbered(sequence))
    assert spill.size == 0 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("folder", "why"), [(".", "reached 1 MiB"), ("gone", "No such file")])
def test_keyframes_that_the_disk_refuses_stay_in_memory(numbered, tmp_path, folder, why):
    shelf = Shelf(DiskSpill(tmp_path / folder, most_bytes=2**20))
    outbox = Outbox(shelf)
    for sequence in range(400):
        outbox.put(numbered(sequence))
    assert len(shelf.warnings) == 1 and why in shelf.warnings[0]
    assert [each.sequence for each in drain(outbox)] == list(range(400))
    assert shelf.memory_bytes == 0


def test_the_spill_holds_no_more_than_its_bound(tmp_path):
    spill = DiskSpill(tmp_path, most_bytes=10)
    ticket = spill.put(b"0123456789")
    with pytest.raises(StoreError):
        spill.put(b"x")
    spill.drop(ticket)
    assert spill.get(spill.put(b"x")) == b"x"
    spill.close()


def test_what_was_never_sent_cannot_be_acknowledged(numbered):
    outbox = Outbox(Shelf())
    for sequence in range(40):
        outbox.put(numbered(sequence))
    sent = len(outbox.due(0))
    outbox.acknowledge(2**32 - 1)
    assert 0 < len(outbox) == 40 - sent


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 60), st.floats(0.0, 0.7), st.integers(0, 2**32))
def test_every_keyframe_arrives_whatever_is_lost(numbered, count, loss, seed):
    outbox, arrived, random = Outbox(Shelf()), set(), np.random.default_rng(seed)
    for step in range(4000):
        if step < count:
            outbox.put(numbered(step))
        elif not outbox:
            break
        arrived |= {k.sequence for k in outbox.due(step * SECOND // 2) if random.random() >= loss}
        if random.random() >= loss:
            outbox.acknowledge(min(set(range(count + 1)) - arrived))
        assert set(range(min(step + 1, count) - len(outbox))) <= arrived
    assert not outbox and arrived == set(range(count))


def test_with_a_full_queue_odometry_goes_on_and_mapping_resumes_as_a_new_run(data):
    flight = open_recording(data / "euroc" / "MH_01_flight", duration_s=8)
    driver = AgentDriver(Flight("red", flight), AgentSettings())
    driver.agent._shelf._most_bytes = sum(map(size_of, recorded(data)[:4]))
    outputs, sent = [], []
    while driver.next_ns is not None:
        link_is_up = driver.next_ns > 6 * SECOND
        outputs.append(driver.step()[1])
        for keyframe in driver.agent.outgoing(0) if link_is_up else ():
            if isinstance(keyframe, Keyframe):
                sent.append((keyframe.run_id, keyframe.sequence))
                driver.agent.receive(acknowledgement("red", keyframe.run_id, keyframe.sequence + 1))
    (warning,) = driver.agent.take_warnings()
    assert "queue is full" in warning
    first = sum(run_id == 0 for run_id, _ in sent)
    assert first == 4 and len(sent) == driver.agent.keyframes > first + 2
    assert sent == [(0, n) for n in range(first)] + [(1, n) for n in range(len(sent) - first)]
    positions = [each.odometry.T_odom_imu[:3, 3] for each in outputs if each]
    assert len(positions) > 110 and np.abs(np.diff(positions, axis=0)).max() < 0.1


def test_an_agents_memory_is_flat_with_no_server(data, tmp_path):
    """A second of hover, played back and forth. The queue must outgrow memory within it."""
    flight = open_recording(data / "euroc" / "V1_01_still")
    images, imu = [frame.image for frame in flight.frames()][:20], flight.imu[:200]
    agent = Agent("red", flight.rig, AgentSettings(corners=60), spill=DiskSpill(tmp_path))
    held = {}
    tracemalloc.start()
    for step in range(1, 1501):  # five images a second
        stamps_ns = SECOND + (40 * step + np.arange(-30, 10)) * 5_000_000
        agent.add_imu(replace(imu[step % 5 * 40 :][:40], stamps_ns=stamps_ns))
        agent.process(Frame(SECOND + step * SECOND // 5, images[abs(step % 38 - 19)]))
        if step in (750, 1500):
            gc.collect()
            held[step] = tracemalloc.get_traced_memory()[0], agent.unacknowledged
    tracemalloc.stop()
    (early, some), (late, many) = held.values()
    assert many > some + 100 and late - early < 200_000


def test_impossible_feedback_is_refused_before_it_moves_anything(data):
    agent = Agent("red", recorded(data)[0].rig, AgentSettings())
    with pytest.raises(MessageError, match="impossible pose"):
        agent.receive(acknowledgement("red", 0, 0, whole=True, map_from_odom=np.ones((4, 4))))
