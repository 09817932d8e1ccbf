"""Print the recall and precision of place recognition on real images, as Markdown.

The map is MH_01_flight's. The queries are MH_03_flight's keyframes, and every second view of
another room. The other views train the vocabularies, unless one is given. A second table has
pairs of that room's views, by the angle between them.

examples:
  python benchmarks/retrieval.py
  python benchmarks/retrieval.py --vocabulary ORBvoc.txt
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from random import Random

from flock_slam.threads import pin_threads

pin_threads()  # before NumPy loads
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

# ruff: noqa: E402
import cv2
import numpy as np
from parts import MISSED, number, parser_of, ratio
from renders import DEFAULT_CACHE
from station import Station, pose_near
from streams import stream_of
from tabulation import table
from vocabularies import train

from flock_slam.frontend.describer import Describer
from flock_slam.frontend.jpeg import JpegEncoder
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of, apply, inverse
from flock_slam.geometry.matching import packed
from flock_slam.model.errors import FlockError
from flock_slam.model.features import Features
from flock_slam.model.link import decode_uplink
from flock_slam.model.messages import LEVEL_SCALE, KeyframeImage
from flock_slam.model.samples import Trajectory
from flock_slam.model.vocabulary import Vocabulary
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.formats.vocabulary import read_vocabulary
from flock_slam.recordings.opening import open_recording
from flock_slam.server.loop_closing.bag_of_words import BagOfWordsIndex
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.loop_closing.place_recognition import (
    _MIN_VOTES,
    Index,
    PlaceIndex,
    best_match,
)
from flock_slam.server.loop_closing.verification import in_image
from flock_slam.server.loop_closing.view_search import ViewSearch
from flock_slam.server.loop_closing.view_verification import verify_views
from flock_slam.server.loop_closing.views import Views
from flock_slam.server.map.atlas import Atlas, strongest
from flock_slam.server.map.run import Run
from flock_slam.sim.recorded import find_flight, read_recorded

_FLIGHTS = ("MH_01_flight", "MH_03_flight")
# Two keyframes show one place if the query would see this share of the other's points, each from
# a direction within this angle, and at a distance within this factor, of the other's.
_OVERLAP, _WIDEST_RAD, _MOST_ZOOM = 0.3, np.radians(30), 2.0
_WRONG_M, _WRONG_RAD = 1.0, 0.2  # a match that errs by more is of another place, or of no use
_BIN_DEG, _PAIRS_A_BIN, _FEWEST_POINTS = 15, 40, 50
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
            station.fly([stream.without_images() for stream in streams])
            station.conclude()
        self.atlas = atlas = blind.atlas
        self._truths = {stream.name: stream.truth for stream in streams}
        self.mapped, self.hall = (
            np.concatenate([atlas.living(run) for run in atlas.runs if run.agent == name]).tolist()
            for name in _FLIGHTS
        )
        self._run, self._streams, self._paths = atlas.run_of(self.hall[0]), streams, paths
        self.places = {
            query: {other for other in self.mapped if self._overlap(query, other) >= _OVERLAP}
            for query in self.hall
        }
        self._views = sorted((options.data / "euroc_views").glob("*.jpg"))
        self._room_truth: Trajectory = read_recorded(options.data / "euroc_motion", "V1_01", [])[0]
        count = round(atlas.keyframes.feature_count[self.hall].mean())
        self.room = [self._add(*self._described(view, count)) for view in self._views[1::2]]
        self.places |= {query: set() for query in self.room}

    def add_images(self) -> None:
        """The map gets those that its agent sent, and each query gets its own."""
        atlas, encoder = self.atlas, JpegEncoder()
        for _, packet in self._streams[0].packets:
            if isinstance(message := decode_uplink(packet), KeyframeImage):
                atlas.add_image(self.mapped[message.sequence], message.jpeg.tobytes())
        stamps_ns = atlas.keyframes.stamp_ns[self.hall]
        images = open_recording(self._paths[_FLIGHTS[1]]).read_images(stamps_ns)
        room = (cv2.imread(str(view), cv2.IMREAD_GRAYSCALE) for view in self._views[1::2])
        for query, image in zip(self.hall + self.room, chain(images, room), strict=True):
            atlas.add_image(query, encoder.encode(image).tobytes())

    def is_right(self, match: Match) -> bool:
        """Whether it places the two keyframes to each other as they truly were."""
        if {match.query, match.candidate} & set(self.room):
            return False
        true = inverse(self._true_camera(match.candidate)) @ self._true_camera(match.query)
        return _fits(match, true, self._run.T_imu_cam)

    def room_atlas(self) -> Atlas:
        """Every second view of the room as one run, and the others as another, at true poses."""
        atlas, encoder = Atlas(), JpegEncoder()
        for index in range(2):
            atlas.runs.append(run := Run.of(index, "room", index, self._run.rig))
            for view in self._views[index::2]:
                pose = pose_near(self._room_truth, int(view.stem))[None]
                run.keyframes += atlas.add_keyframes(pose, run=index).tolist()
                image = cv2.imread(str(view), cv2.IMREAD_GRAYSCALE)
                atlas.add_image(run.keyframes[-1], encoder.encode(image).tobytes())
        return atlas

    def vocabularies(self) -> Iterator[Vocabulary]:
        described = (self._described(view, _TRAINING_FEATURES)[1] for view in self._views[::2])
        images = [features.descriptors.view(np.uint8) for features in described]
        return (train(images, _BRANCHES, levels).vocabulary for levels in _LEVELS)

    def _true_camera(self, keyframe: int) -> Array:
        run, stamp_ns = self.atlas.run_of(keyframe), self.atlas.keyframes.stamp_ns[keyframe]
        return pose_near(self._truths[run.agent], stamp_ns) @ run.T_imu_cam

    def _overlap(self, query: int, other: int) -> float:
        """Poses are the true ones. Only the points' positions before `other` come from the map."""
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
        return T_room_imu, Features(xy[placed], sigmas, packed(bits[placed]))

    def _add(self, T_map_imu: Array, features: Features) -> int:
        """Each view is a run of its own, so that none takes its depths from another."""
        run = Run.of(len(self.atlas.runs), "room", len(self.atlas.runs), self._run.rig)
        run.map_id = self._run.map_id
        self.atlas.runs.append(run)
        run.keyframes = self.atlas.add_keyframes(T_map_imu[None], run=run.index).tolist()
        self.atlas.add_features(run.keyframes[0], features)
        return run.keyframes[0]


def _fits(match: Match, true_candidate_query: Array, T_imu_cam: Array) -> bool:
    error = inverse(true_candidate_query) @ inverse(T_imu_cam) @ match.T_candidate_query @ T_imu_cam
    return bool(np.linalg.norm(error[:3, 3]) < _WRONG_M and angle_of(error) < _WRONG_RAD)


def verified(queries: Queries, matches: dict[int, Match | None]) -> list[object]:
    """Recall, precision, and how many views of the room were answered."""
    answers = {query: match for query, match in matches.items() if match}
    right = [query for query, match in answers.items() if queries.is_right(match)]
    recall = ratio(
        sum(bool(queries.places[x]) for x in right), sum(map(bool, queries.places.values()))
    )
    return [recall, ratio(len(right), len(answers)), len(set(queries.room) & set(answers))]


def images_row(queries: Queries) -> list[object]:
    queries.add_images()
    search, matches = ViewSearch(queries.atlas), {}
    for keyframe in sorted(set(queries.mapped) & set(queries.atlas.images)):
        list(search.across_maps(keyframe))
    began_s = time.process_time()
    for query in queries.places:
        found = (each for each in search.across_maps(query) if isinstance(each, Match))
        matches[query] = next(found, None)
    query_ms = 1000 * (time.process_time() - began_s) / len(matches)
    recall, precision, from_room = verified(queries, matches)
    cells = [_at_least(recall, 0.85), _at_least(precision, 1.0), from_room]
    return [
        "Images, with SIFT and verification",
        number(query_ms, 0),
        "-",
        "-",
        "-",
        *cells,
        "-",
        "-",
    ]


def _at_least(value: float | None, least: float) -> str:
    return f"{number(value, 2)} (≥ {least:g}{'' if (value or 0) >= least else ', ' + MISSED})"


def by_angle(atlas: Atlas) -> str:
    """Pairs in which one view has enough of the other's points in its image."""
    views, poses, (ours, theirs) = Views(atlas), atlas.keyframes.T_map_cam, atlas.runs
    pairs: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for a in ours.keyframes:
        rays = views.rays(a)
        points = rays[rays.depth_known_to(0.1)].points
        for b in theirs.keyframes if len(points) >= _FEWEST_POINTS else ():
            T_b_a = inverse(poses[b]) @ poses[a]
            there, turned = apply(T_b_a, points), points @ T_b_a[:3, :3].T
            seen = (there[:, 2] > 0) & in_image(atlas, b, there[:, :2] / there[:, 2:])
            lengths = np.linalg.norm(there, axis=1), np.linalg.norm(turned, axis=1)
            seen &= np.abs(np.log(lengths[0] / lengths[1])) < np.log(_MOST_ZOOM)
            if seen.mean() >= _OVERLAP:
                cosines = ((there * turned).sum(axis=1) / lengths[0] / lengths[1])[seen]
                pairs[int(np.degrees(np.arccos(np.median(cosines))) // _BIN_DEG)].append((a, b))
    rows = []
    for index in range(60 // _BIN_DEG):
        tried = Random(0).sample(pairs[index], min(len(pairs[index]), _PAIRS_A_BIN))
        found = [x for pair in tried if isinstance(x := verify_views(atlas, views, *pair), Match)]
        right = sum(
            _fits(x, inverse(poses[x.candidate]) @ poses[x.query], ours.T_imu_cam) for x in found
        )
        shares = (number(ratio(right, len(each)), 2) for each in (tried, found))
        rows.append([f"{index * _BIN_DEG} to {(index + 1) * _BIN_DEG}°", len(tried), *shares])
    header = ["Angle at the scene", "Pairs", "Verified: recall", "Precision"]
    return table(
        "Pairs of the room's views, by their images. Depths are from true poses.", header, rows
    )


def row(label: str, index: Index, queries: Queries) -> list[object]:
    for keyframe in queries.mapped:
        index.add(queries.atlas, keyframe)
    in_map = np.isin(np.arange(len(queries.atlas.keyframes)), queries.mapped)
    index.votes(queries.atlas, queries.hall[0])  # compiles
    began_s = time.process_time()
    votes = {query: index.votes(queries.atlas, query) * in_map for query in queries.places}
    query_ms = 1000 * (time.process_time() - began_s) / len(votes)
    proposed = {q: int(k) for q in votes for k in strongest(votes[q], 1, _MIN_VOTES)}
    matches = {query: best_match(queries.atlas, query, votes[query]) for query in proposed}
    right = sum(answer in queries.places[query] for query, answer in proposed.items())
    recall = ratio(right, sum(map(bool, queries.places.values())))
    cells: list[object] = [label, number(query_ms, 1), number(recall, 2)]
    cells += [number(ratio(right, len(proposed)), 2), len(set(queries.room) & set(proposed))]
    *shares, from_room = verified(queries, matches)
    cells += [*(number(each, 2) for each in shares), from_room]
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
    rows = [row("ORB, default index", PlaceIndex(), queries)]
    for vocabulary in given or queries.vocabularies():
        rows.append(
            row(f"{vocabulary.is_leaf.sum():,} words", BagOfWordsIndex(vocabulary), queries)
        )
    rows.append(images_row(queries))
    title = (
        f"A map of {len(queries.mapped)} keyframes. Of {len(queries.hall)} queries from the same "
        f"hall, {sum(map(bool, queries.places.values()))} show a mapped place; "
        f"{len(queries.room)} more are from another room."
    )
    header = ["Index", "Query, ms", "Recall", "Precision", "Room views answered"]
    header += ["Verified: recall", "Verified: precision", "Verified: room views"]
    header += ["Most votes for a wrong answer", "Recall above that"]
    print(table(title, header, rows), by_angle(queries.room_atlas()), sep="", end="")


if __name__ == "__main__":
    try:
        main()
    except FlockError as error:
        sys.exit(f"error: {error}")
