from dataclasses import replace

import numpy as np
import pytest
from ranged import MAST, flight

from flock_slam.geometry.lie import transform
from flock_slam.model.ranges import Radios, Tag
from flock_slam.sim.ranges import RangeErrors, measure_ranges, pattern_bias, simulate_ranges

EXACT = RangeErrors(noise_m=0.0, walk_m=0.0, pattern=0.0)


def test_the_pattern_has_the_thesiss_extremes():
    across = 0.395 + np.pi / 2
    assert pattern_bias(across, across, 0.0) == pytest.approx((0.185 - 0.049) * 1.921)
    assert pattern_bias(across, across + np.pi, 100.0) == pytest.approx(0.234 * (1.921 - 5.89))


@pytest.mark.parametrize("part, step_m", [("noise_m", 0.1 * np.sqrt(2)), ("walk_m", 0.1)])
def test_noise_and_walk_have_their_stated_size(part, step_m):
    here = np.tile(np.eye(4), (5000, 1, 1))
    there = here @ transform(np.eye(3), np.array([900.0, 0.0, 0.0]))
    stamps_ns, errors = np.arange(5000) * 300_000_000, replace(EXACT, **{part: 0.1})
    read = measure_ranges(stamps_ns, here, there, errors, np.random.default_rng(0))
    assert np.diff(read).std() == pytest.approx(step_m, rel=0.04)


def test_ranges_run_from_the_lever_between_poses_and_end_at_the_radios_reach():
    lever, start_ns = np.array([0.5, 0.0, 0.2]), flight().stamps_ns[:1]
    radios = Radios(MAST, {"t": Tag("a", lever)})
    ranges = simulate_ranges({"a": flight()}, radios, replace(EXACT, max_range_m=7.0))
    poses = flight(stamps_ns=np.append(start_ns, ranges.stamps_ns)).poses[1:]
    true = np.linalg.norm(poses[:, :3, 3] + poses[:, :3, :3] @ lever - MAST["mast"], axis=1)
    assert np.abs(ranges.metres - true).max() < 0.005 and ranges.names == ["mast", "t"]
    assert 50 < len(ranges) < 190 and 6.8 < ranges.metres.max() <= 7.0
