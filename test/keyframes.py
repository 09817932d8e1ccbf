"""Real keyframes, and small tools, for the tests of the link and the store."""

from dataclasses import replace
from functools import cache

import numpy as np

from flock_slam.model.messages import Feedback, Keyframe, Status
from flock_slam.model.settings import AgentSettings
from flock_slam.model.wire import decode, layouts
from flock_slam.recordings.opening import open_recording
from flock_slam.replay.agent_driver import AgentDriver, Flight


def acknowledgement(agent, run_id, count, **changes):
    """A feedback with no map in it."""
    values = {name: np.empty(0) for name, layout in layouts(Feedback).items() if layout.shape}
    values |= {"agent": agent, "run_id": run_id, "sequence": 0, "acknowledged": count}
    values |= {
        "whole": False,
        "map_id": 0,
        "map_from_origin": np.eye(4),
        "map_from_odom": np.eye(4),
    }
    return Feedback(**values | changes)


@cache
def recorded(data, flight="MH_01_flight", name="red", seconds=8):
    """The keyframes that an agent makes of the start of a real flight."""
    recording = open_recording(data / "euroc" / flight, duration_s=seconds)
    driver, made = AgentDriver(Flight(name, recording), AgentSettings()), []
    while driver.next_ns is not None:
        driver.step()
        sent = (decode(packet, Keyframe, Status) for packet in driver.send(0))
        made += [each for each in sent if isinstance(each, Keyframe)]
        driver.agent.receive(acknowledgement(name, 0, len(made)))
    driver.close()
    return tuple(made)


def renamed(keyframes, **changes):
    return [replace(each, **changes) for each in keyframes]


def differing(a, b):
    """The names of the arrays that differ between two saved maps."""
    assert a.keys() == b.keys()
    return [name for name in a if not np.array_equal(a[name], b[name])]
