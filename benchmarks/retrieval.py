"""Print the recall and precision of both place indexes on real images, as Markdown.

The map is MH_01_flight's. The queries are MH_03_flight's keyframes, and every second view of
another room. The other views train the vocabularies, unless one is given.

examples:
  python benchmarks/retrieval.py
  python benchmarks/retrieval.py --vocabulary ORBvoc.txt
"""

import argparse
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

# ruff: noqa: E402
import cv2
import numpy as np
from parts import number, parser_of, ratio
from renders import DEFAULT_CACHE
from station import Station, pose_near
from streams import stream_of
from tabulation import table
from vocabularies import train

from flock_slam.agent.describer import Describer
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.matching import words_of
from flock_slam.model.errors import FlockError
from flock_slam.model.features import Features
from flock_slam.model.messages import LEVEL_SCALE
from flock_slam.model.samples import Trajectory
from flock_slam.model.vocabulary import Vocabulary
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.vocabulary import read_vocabulary
from flock_slam.server.atlas import Atlas, strongest
from flock_slam.server.places import _MIN_VOTES, Index, PlaceIndex, best_match
from flock_slam.server.word_index import WordIndex
from flock_slam.sim.recorded import find_flight, read_recorded

_FLIGHTS = ("MH_01_flight", "MH_03_flight")
# Two keyframes show one place if the query would see this share of the other's points, each from
# a direction within this angle, and at a distance within this factor, of the other's.
_OVERLAP, _WIDEST_RAD, _MOST_ZOOM = 0.3, np.radians(30), 2.0
_TRAINING_FEATURES = 2000
_BRANCHES, _LEVELS = 10, (4, 6)


class _Blind:
    """An index that finds nothing, so that the two maps stay apart. It gives up the atlas."""

    def add(self, atlas: Atlas, keyframe: int) -> None:
        self.atlas = atlas

    def votes(self, atlas: Atlas, keyframe: int) -> Array:
        return np.zeros(len(atlas.keyframes))


class Queries:
    """The atlas, its `mapped` keyframes, and for each query the ones that show its place."""

    def __init__(self, options: argparse.Namespace) -> None:
        settings, blind = read_settings(options.config), _Blind()
        folder, duration_s = options.cache / "keyframes", options.duration
        paths = {name: find_flight(options.data / "euroc", name) for name in _FLIGHTS}
        streams = [stream_of(*f, settings.agent, folder, 0.0, duration_s) for f in paths.items()]
        with Station(settings.server.model_copy(update={"cull": False}), index=blind) as station:
            station.fly(streams)
            station.conclude()
        self.atlas = atlas = blind.atlas
        self._truths = {stream.name: stream.truth for stream in streams}
        self.mapped, self.hall = (
            np.concatenate([atlas.living(run) for run in atlas.runs if run.agent == name]).tolist()
            for name in _FLIGHTS
        )
        self._run = atlas.run_of(self.hall[0])
        self.places = {
            query: {other for other in self.mapped if self._overlap(query, other) >= _OVERLAP}
            for query in self.hall
        }
        self._views = sorted((options.data / "euroc_views").glob("*.jpg"))
        self._room_truth: Trajectory = read_recorded(options.data / "euroc_motion", "V1_01", [])[0]
        count = round(atlas.keyframes.feature_count[self.hall].mean())
        self.room = [self._add(*self._described(view, count)) for view in self._views[1::2]]
        self.places |= {query: set() for query in self.room}

    def vocabularies(self) -> Iterator[Vocabulary]:
        described = (self._described(view, _TRAINING_FEATURES)[1] for view in self._views[::2])
        images = [features.words.view(np.uint8) for features in described]
        return (train(images, _BRANCHES, levels).vocabulary for levels in _LEVELS)

    def _true_camera(self, keyframe: int) -> Array:
        run, stamp_ns = self.atlas.run_of(keyframe), self.atlas.keyframes.stamp_ns[keyframe]
        return pose_near(self._truths[run.agent], stamp_ns) @ run.T_imu_cam

    def _overlap(self, query: int, other: int) -> float:
        """Poses are the true ones. Only the points' places before `other` come from the map."""
        atlas = self.atlas
        points = atlas.points.position[atlas.well_placed(atlas.points_of([other]), 3)]
        theirs = apply(inverse(atlas.keyframes.T_map_cam[other]), points)
        T_query_other = inverse(self._true_camera(query)) @ self._true_camera(other)
        ours, turned = apply(T_query_other, theirs), theirs @ T_query_other[:3, :3].T
        our_m, their_m = np.linalg.norm(ours, axis=1), np.linalg.norm(theirs, axis=1)
        seen = (np.abs(ours[:, :2]) < self._run.reach * ours[:, 2:]).all(axis=1)
        seen &= (ours * turned).sum(axis=1) > np.cos(_WIDEST_RAD) * our_m * their_m
        seen &= np.abs(np.log(our_m / their_m)) < np.log(_MOST_ZOOM)
        return float(seen.mean()) if len(seen) else 0.0

    def _described(self, view: Path, count: int) -> tuple[Array, Features]:
        """A view's pose, which gives it gravity, and its features as an agent finds them."""
        T_room_imu = pose_near(self._room_truth, int(view.stem))
        camera, up_cam = self._run.rig.cameras[0].camera, (T_room_imu @ self._run.T_imu_cam)[2, :3]
        image = cv2.imread(str(view), cv2.IMREAD_GRAYSCALE)
        pixels, levels, bits = Describer(camera, count).describe(image, np.empty((0, 2)), up_cam)
        xy = camera.undistort(pixels)
        placed = np.isfinite(xy[:, 0])
        sigmas = LEVEL_SCALE ** levels[placed] / camera.fx
        return T_room_imu, Features(xy[placed], sigmas, words_of(bits[placed]))

    def _add(self, T_map_imu: Array, features: Features) -> int:
        ids = self.atlas.keyframes.add(1, run=self._run.index)
        self.atlas.set_poses(ids, T_map_imu[None])
        self.atlas.add_features(int(ids[0]), features)
        return int(ids[0])


def row(label: str, index: Index, queries: Queries) -> list[object]:
    for keyframe in queries.mapped:
        index.add(queries.atlas, keyframe)
    in_map = np.isin(np.arange(len(queries.atlas.keyframes)), queries.mapped)
    index.votes(queries.atlas, queries.hall[0])  # compiles
    began_s = time.process_time()
    votes = {query: index.votes(queries.atlas, query) * in_map for query in queries.places}
    query_ms = 1000 * (time.process_time() - began_s) / len(votes)
    proposed = {q: int(k) for q in votes for k in strongest(votes[q], 1, _MIN_VOTES)}
    matches = (best_match(queries.atlas, query, votes[query]) for query in proposed)
    verified = {match.query: match.candidate for match in matches if match}
    cells: list[object] = [label, number(query_ms, 1)]
    for answers in (proposed, verified):
        right = sum(answer in queries.places[query] for query, answer in answers.items())
        recall = ratio(right, sum(map(bool, queries.places.values())))
        from_room = len(set(queries.room) & set(answers))
        cells += [number(recall, 2), number(ratio(right, len(answers)), 2), from_room]
    strengths = {query: votes[query][answer] for query, answer in proposed.items()}
    wrong = [strengths[q] for q, answer in proposed.items() if answer not in queries.places[q]]
    sure = sum(strength > max(wrong, default=0) for strength in strengths.values())
    recall = ratio(sure, sum(map(bool, queries.places.values())))
    return [*cells, number(max(wrong, default=None), 0), number(recall, 2)]


def main() -> None:
    parser = parser_of(__doc__)
    add = parser.add_argument
    add("--cache", type=Path, default=DEFAULT_CACHE, metavar="DIR", help="for keyframes")
    add("--vocabulary", type=Path, metavar="FILE", help="use this one, and train none")
    options = parser.parse_args()
    given = [read_vocabulary(options.vocabulary)] if options.vocabulary else []
    queries = Queries(options)
    rows = [row("Default", PlaceIndex(), queries)]
    for vocabulary in given or queries.vocabularies():
        rows.append(row(f"{vocabulary.is_leaf.sum():,} words", WordIndex(vocabulary), queries))
    title = (
        f"A map of {len(queries.mapped)} keyframes. Of {len(queries.hall)} queries from the same "
        f"hall, {sum(map(bool, queries.places.values()))} show a mapped place; "
        f"{len(queries.room)} more are from another room."
    )
    header = ["Index", "Query, ms", "Recall", "Precision", "Room views answered"]
    header += ["Verified: recall", "Verified: precision", "Verified: room views"]
    header += ["Most votes for a wrong answer", "Recall above that"]
    print(table(title, header, rows), end="")


if __name__ == "__main__":
    try:
        main()
    except FlockError as error:
        sys.exit(f"error: {error}")
