"""A map of format version 2 must open in every release.

It is of two synthetic flights: one with an IMU and a rear camera, and one with depth alone. The
last two keyframes of each, and an image of the rear camera, are in its journal.
"""

import hashlib
from pathlib import Path

import numpy as np
from synthetic import Circling, serve
from synthetic_rigs import score

from flock_slam.model.settings import ServerSettings
from flock_slam.store.map_file import read_map_file
from flock_slam.store.map_store import MapStore

MAP = Path(__file__).parent / "version_2" / "map.flock"
FLIGHTS = {"rear": Circling(3.0, rate=0.15), "rgbd": Circling(3.0, phase=np.pi, rate=0.15)}


def test_the_file_is_still_the_one_that_version_2_wrote():
    assert hashlib.sha256(MAP.read_bytes()).hexdigest().startswith("c8cb7149d1a36ab9")
    assert len(read_map_file(MAP).journal) == 5


def test_it_opens_whole_and_can_be_optimised_again():
    server = MapStore(ServerSettings(), start=MAP).server
    saved = server.save()
    assert saved["runs.camera"].tolist() == [0, 1, 0] and len(saved["depths.feature"]) > 400
    assert saved["keyframes.run"][saved["images.keyframe"]].tolist() == [1]
    for result in (server.result(), serve(server)):
        assert [(x.agent, len(x.keyframes), x.metric) for x in result.trajectories] == [
            ("rear", 10, True),
            ("rgbd", 10, True),
        ]
        assert result.map_ids == [0] and score(result, **FLIGHTS).ate_m < 0.03
