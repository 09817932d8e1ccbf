import numpy as np
import pytest
from synthetic import RIG

from flock_slam.geometry.lie import inverse, transform, yaw_rotation
from flock_slam.server.loop_closing.drift import drift_explains
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run

LENGTH = 80  # keyframes of a run, a metre apart
JUNCTIONS = np.array([(LENGTH * run, LENGTH * (run + 1)) for run in range(11)])


@pytest.fixture(scope="module")
def atlas():
    """Twelve runs in lanes 2 m apart, 960 m in all, each joined to the next where they begin."""
    atlas, along = Atlas(), np.arange(LENGTH)
    for index in range(12):
        atlas.runs.append(run := Run.of(index, f"uav{index}", 0, RIG))
        positions = np.column_stack([along, np.full(LENGTH, 2 * index), 0 * along])
        poses = transform(np.tile(np.eye(3), (LENGTH, 1, 1)), positions)
        run.keyframes = atlas.add_keyframes(poses, run=index, stamp_ns=along * 10**9).tolist()
        run.map_id = 0
    return atlas


def explained(atlas, query, candidate, shift_m=0.0, turn_deg=0.0, junctions=JUNCTIONS):
    error = transform(yaw_rotation(np.radians(turn_deg)), np.array([0.0, shift_m, 0.0]))
    T = inverse(atlas.frames(candidate)) @ atlas.frames(query) @ error
    return drift_explains(atlas, Match(query, candidate, T, np.empty(0), np.empty(0)), junctions)


def test_the_gate_follows_the_path_between_two_keyframes_and_not_all_that_was_flown(atlas):
    near, far = (LENGTH + 5, 5), (2 * LENGTH - 1, LENGTH - 1)
    assert explained(atlas, *near, 0.8) and not explained(atlas, *near, 3.0)
    assert explained(atlas, *far, 3.0, 12) and not explained(atlas, *far, 14.0)
    assert not explained(atlas, 12 * LENGTH - 1, LENGTH - 1, turn_deg=30)


def test_an_earlier_loop_narrows_it(atlas):
    closed = np.vstack([JUNCTIONS, (2 * LENGTH - 3, LENGTH - 3)])
    assert not explained(atlas, 2 * LENGTH - 1, LENGTH - 1, 3.0, junctions=closed)
