from pathlib import Path

import numpy as np
import pytest
from synthetic import Circling, Room, serve

from flock_slam import open_map
from flock_slam.model.errors import StoreError
from flock_slam.model.settings import ServerSettings
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import ate
from flock_slam.store.map_store import MapStore

FOLDER = Path(__file__).parents[1] / "store/version_1"


def test_a_maps_trajectories_are_in_one_frame():
    saved = open_map(str(FOLDER / "map.flock"))
    pairs = [(path, read_tum(FOLDER / f"{n}_truth.tum")) for n, path in saved.trajectories.items()]
    assert len(pairs) == 2 and ate(pairs).ate_m < 0.01
    assert saved.metric and saved.points.shape[1:] == (3,) and len(saved.points) > 200
    assert sum(map(len, saved.keyframes.values())) == 16 and saved.T_imu_cam["bravo"].shape == (
        4,
        4,
    )


def test_maps_that_share_no_frame_are_opened_apart(tmp_path, caplog):
    store = MapStore(ServerSettings())
    store.write(tmp_path / "map.flock")
    with pytest.raises(StoreError, match="is empty"):
        open_map(tmp_path)
    short, long = (np.arange(0.0, end_s, 0.3) for end_s in (1.5, 3.0))
    streams = (
        Circling(7.0).keyframes(Room(0), "a", short),
        Circling(7.0, 1).keyframes(Room(1), "b", long),
    )
    serve(store.server, *streams, optimise=False)
    store.write(tmp_path / "map.flock")
    largest = open_map(tmp_path)
    assert list(largest.trajectories) == ["b"] and "share no frame" in caplog.text
    (other,) = (open_map(tmp_path, each) for each in set(largest.map_ids) - {largest.map_id})
    assert list(other.trajectories) == ["a"]
    assert 0 < len(other.points) == len(store.result().points) - len(largest.points)
    with pytest.raises(StoreError, match="has no map 7"):
        open_map(tmp_path, 7)
