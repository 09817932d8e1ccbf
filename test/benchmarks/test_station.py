from pathlib import Path

import numpy as np
import pytest

from flock_slam.geometry.lie import transform, yaw_rotation
from flock_slam.model.results import Junction, MappedTrajectory, MapResult
from flock_slam.model.samples import Trajectory


def pose(yaw_rad, x_m, y_m=0.0):
    return transform(yaw_rotation(yaw_rad), np.array([x_m, y_m, 0.0]))


def path(*poses):
    return Trajectory(np.arange(len(poses)), np.reshape(poses, (-1, 4, 4)))


@pytest.mark.parametrize(
    ("error", "right"),
    [(pose(0.02, 0.1), True), (pose(0.0, 14.0), False), (pose(np.pi, 0.0), False)],
)
def test_a_merge_is_judged_by_its_keyframes_in_any_map_frame(error, right, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[2] / "benchmarks")
    from station import fits_truth

    true, T_map_world = {"a": pose(0.3, 5.0), "b": pose(0.9, 7.0, 1.0)}, pose(2.0, -30.0, 4.0)
    mapped = {"a": T_map_world @ true["a"] @ error, "b": T_map_world @ true["b"]}
    runs = tuple(
        MappedTrajectory(name, 0, 0, np.eye(4), path(), path(T), path())
        for name, T in mapped.items()
    )
    merge = Junction(0, "a", 0, mapped["a"][:3, 3], "b", 0, mapped["b"][:3, 3])
    result = MapResult(runs, np.empty((0, 3)), np.empty(0), (), (merge,))
    assert fits_truth(merge, result, {name: path(T) for name, T in true.items()}) is right
