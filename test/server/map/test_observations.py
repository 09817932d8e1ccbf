import numpy as np

from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE, count_observers, link, nearest_points

RANDOM = np.random.default_rng(0)


def graph_of(points, keyframes):
    """With a feature for each of `points`, in the same entry of `keyframes`."""
    atlas = Atlas()
    atlas.keyframes.add(keyframes.max() + 1)
    atlas.points.add(points.max() + 2)
    words = RANDOM.integers(0, 2**63, (len(points), 4), np.uint64)
    atlas.features.add(len(points), keyframe=keyframes, descriptors=words)
    for feature, point in enumerate(points):
        link(atlas.graph, feature, point)
    return atlas.graph


def test_the_nearest_point_and_the_runner_up_are_those_of_a_plain_search():
    g = graph_of(RANDOM.integers(0, 40, 203), np.arange(203))
    queries = g.descriptors[::7] ^ np.uint64(0b10110)
    distances = np.unpackbits((queries[:, None] ^ g.descriptors).view(np.uint8), 2).sum(axis=2)
    points, least, runner_up = nearest_points(g, queries, np.arange(203))
    assert np.array_equal(points, g.point[::7]) and np.array_equal(least, distances.min(axis=1))
    others = np.where(g.point == points[:, None], 256, distances)
    assert np.array_equal(runner_up, others.min(axis=1))
    assert (nearest_points(g, queries, np.arange(0))[0] == NONE).all()


def test_observers_are_counted_whatever_the_lengths_of_their_points_lists():
    points, keyframes = RANDOM.geometric(0.1, 500), RANDOM.integers(0, 30, 500)
    g, wanted = graph_of(points, keyframes), np.arange(0, points.max() + 2, 2)
    expected = np.bincount(keyframes[points % 2 == 0], minlength=30)
    assert np.array_equal(count_observers(g, wanted), expected)
