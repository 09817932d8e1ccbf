"""What is to be fused: odometry, ranges and closures, with every name resolved.

A *body* is a track or an anchor. Bodies are numbered with the tracks first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.ranges import Radios, Ranges
from flock_slam.model.samples import NS_PER_S, Trajectory

_OVERHANG_NS = NS_PER_S // 50  # a range may lie this far outside a track


@dataclass(frozen=True)
class Track:
    """One unbroken stretch of a robot's odometry, in a frame of its own.

    `metric` is None if that is for the ranges to tell. An `upright` frame has z against gravity.
    `covariances` (N - 1, 6, 6) are of each step's rotation and translation, in the frame of its
    end; without them, those of a usual visual odometry are assumed.
    """

    name: str
    path: Trajectory
    metric: bool | None = True
    upright: bool = False
    covariances: Array | None = None


@dataclass(frozen=True)
class Closure:
    """A visual match: the pose of one body in another's, each at a stamp of its path.

    Lengths are in the units of `a`'s odometry. One unit of `b`'s is `scale` of those; None if the
    match does not tell. `covariance` (6, 6) is as a track's. If `b` is an anchor, only its
    position counts.
    """

    a: int
    a_ns: int
    b: int
    b_ns: int
    T_a_b: Array
    covariance: Array
    scale: float | None = None


@dataclass(frozen=True)
class Spans:
    """N ranges, with `bodies` (N, 2), `stamps_ns` (N, 2) and `levers` (N, 2, 3) for their two ends.

    `links` number the pairs of radios; each pair has a bias of its own. `sigmas` are 0 if unknown.
    """

    bodies: Array
    stamps_ns: Array
    levers: Array
    metres: Array
    sigmas: Array
    links: Array

    def __len__(self) -> int:
        return len(self.metres)

    def __getitem__(self, which: slice | Array) -> "Spans":
        return Spans(*(getattr(self, each.name)[which] for each in fields(self)))


@dataclass(frozen=True)
class Problem:
    """`anchors` have a position (3,) if it is known. `link_names` are the radios of each link."""

    tracks: Sequence[Track]
    anchors: Mapping[str, Array | None]
    spans: Spans
    link_names: Sequence[tuple[str, str]]
    closures: Sequence[Closure] = ()
    planar: bool = False

    @property
    def names(self) -> list[str]:
        return [*(track.name for track in self.tracks), *self.anchors]

    def without_silent_surveys(self) -> "Problem":
        """An anchor that nothing reaches must not count towards a frame."""
        reached = {*np.unique(self.spans.bodies).tolist(), *(each.b for each in self.closures)}
        anchors = enumerate(self.anchors.items(), len(self.tracks))
        return replace(
            self, anchors={n: p if body in reached else None for body, (n, p) in anchors}
        )


def problem_of(
    tracks: Sequence[Track], ranges: Ranges, radios: Radios, closures: Sequence[Closure] = ()
) -> Problem:
    """Gives each end of a range to an anchor, or to the track that its tag's agent was then on.

    Ranges with an end that has neither are left out, as are those within one body.
    """
    tags = radios.tags_of(track.name for track in tracks)
    names = np.stack([ranges.tags, ranges.others], axis=1)
    stamps_ns = np.repeat(ranges.stamps_ns[:, None], 2, axis=1)
    bodies, levers = np.full(names.shape, -1), np.zeros((*names.shape, 3))
    for index, track in enumerate(tracks):
        first_ns, last_ns = track.path.stamps_ns[[0, -1]]
        during = (stamps_ns >= first_ns - _OVERHANG_NS) & (stamps_ns <= last_ns + _OVERHANG_NS)
        for name, tag in tags.items():
            if tag.agent == track.name:
                own = during & (names == name)
                bodies[own], levers[own] = index, tag.lever_m
    for index, name in enumerate(radios.anchors, len(tracks)):
        bodies[names == name] = index
    kept = (bodies >= 0).all(axis=1) & (bodies[:, 0] != bodies[:, 1])
    links, link_names = links_of(names[kept])
    metres = (ranges.metres[kept] - radios.offset_m) / (1.0 + radios.per_metre)
    spans = Spans(bodies[kept], stamps_ns[kept], levers[kept], metres, ranges.sigmas[kept], links)
    return Problem(tracks, radios.anchors, spans, link_names, closures)


def links_of(names: Array) -> tuple[Array, list[tuple[str, str]]]:
    """The number of each pair of `names` (N, 2), whichever comes first, and the pairs."""
    radios, numbers = np.unique(names, return_inverse=True)
    low, high = np.sort(numbers.reshape(-1, 2), axis=1).T
    codes, links = np.unique(low * len(radios) + high, return_inverse=True)
    pairs = (divmod(code, len(radios)) for code in codes.tolist())
    return links, [(str(radios[a]), str(radios[b])) for a, b in pairs]
