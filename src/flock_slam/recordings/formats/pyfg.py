"""Range-aided pose graphs in PyFactorGraph's text format.

A `VERTEX` line gives a name and a stamp. Its values are the truth, and are never estimated from.
"""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import rotation_of, transform, yaw_rotation
from flock_slam.model.errors import RecordingError
from flock_slam.model.samples import NS_PER_S, Trajectory
from flock_slam.ranging.problem import Closure, Problem, Spans, Track, links_of
from flock_slam.recordings.table import read_lines, uncollected

_POSES = {"VERTEX_SE2": 3, "VERTEX_SE3:QUAT": 7}  # and how many numbers follow the names
_LANDMARKS = ("VERTEX_XY", "VERTEX_XYZ")
_EDGES = {"EDGE_SE2": 9, "EDGE_SE3:QUAT": 28, "EDGE_SE2_XY": 5, "EDGE_SE3_XYZ": 9, "EDGE_RANGE": 2}
# Where the rows of an edge's covariance go among rotation and translation, by their count.
_AXES = {2: [3, 4], 3: [3, 4, 2], 6: [3, 4, 5, 0, 1, 2]}
_POSE_NAME = re.compile(r"([A-Za-z]+)(\d+)")
_LONGEST_NAME = 64  # as for radios
_UNTIMED_STEP_NS = NS_PER_S // 10


@dataclass(frozen=True)
class PoseGraphFile:
    """`stamps_ns` and `truth` are the file's own, for each of the problem's tracks.

    A track has other stamps only if those do not increase.
    """

    problem: Problem
    stamps_ns: list[Array]
    truth: list[Array]

    def truths(self) -> dict[str, Trajectory]:
        """Each robot's true poses, one at each stamp. A robot whose vertices are blank has none."""
        truths, tracks = {}, self.problem.tracks
        for name in dict.fromkeys(track.name for track in tracks):
            own = [index for index, track in enumerate(tracks) if track.name == name]
            stamps_ns = np.concatenate([self.stamps_ns[index] for index in own])
            poses = np.concatenate([self.truth[index] for index in own])
            sound = np.flatnonzero(np.isfinite(poses).all(axis=(1, 2)))
            rows = sound[np.unique(stamps_ns[sound], return_index=True)[1]]
            if len(rows) > 1 and np.ptp(poses[rows, :3, 3], axis=0).any():
                truths[name] = Trajectory(stamps_ns[rows], poses[rows])
        return truths


@dataclass
class _Lines:
    poses: dict[str, tuple[int, Array]] = field(default_factory=dict)
    landmarks: dict[str, None] = field(default_factory=dict)
    edges: list[tuple[str, str, str, str, Array]] = field(default_factory=list)
    kinds: Counter[str] = field(default_factory=Counter)


def is_pyfg(path: Path) -> bool:
    return ".pyfg" in "".join(path.suffixes).lower()


@uncollected()
def read_pyfg(path: Path, warnings: list[str]) -> PoseGraphFile:
    """One track for each robot's letter, or several where its odometry has a gap."""
    lines = _read_lines(path, warnings)
    steps: dict[tuple[str, str], tuple[Array, Array]] = {}
    for where, kind, a, b, numbers in lines.edges:
        for name in (a, b):
            if name not in lines.poses and name not in lines.landmarks:
                raise RecordingError(f"{where}: no VERTEX line declares {name}; add one")
        if kind in ("EDGE_SE2", "EDGE_SE3:QUAT"):
            steps.setdefault((a, b), _measurement(where, kind, numbers))
    chains = _chains(lines, steps)
    stamps_ns = [np.array([lines.poses[name][0] for name in chain]) for chain in chains]
    tracks = [_track(chain, ns, steps) for chain, ns in zip(chains, stamps_ns, strict=True)]
    nodes = {name: (body, 0) for body, name in enumerate(lines.landmarks, len(tracks))}
    for body, (chain, track) in enumerate(zip(chains, tracks, strict=True)):
        nodes |= {n: (body, ns) for n, ns in zip(chain, track.path.stamps_ns.tolist(), strict=True)}

    odometry = {pair for chain in chains for pair in zip(chain, chain[1:], strict=False)}
    closures, ranges = [], []
    for where, kind, a, b, numbers in lines.edges:
        if kind == "EDGE_RANGE":
            ranges.append((where, *nodes[a], *nodes[b], float(numbers[0]), float(numbers[1])))
        elif (a, b) in odometry:
            odometry.remove((a, b))
        elif a in lines.poses:
            closures.append(Closure(*nodes[a], *nodes[b], *_measurement(where, kind, numbers), 1))
    names = np.array([*(track.name for track in tracks), *lines.landmarks])
    spans, link_names = _spans(path, ranges, names, warnings)
    planar = "VERTEX_SE3:QUAT" not in lines.kinds
    problem = Problem(tracks, dict.fromkeys(lines.landmarks), spans, link_names, closures, planar)
    truth = [np.stack([lines.poses[name][1] for name in chain]) for chain in chains]
    return PoseGraphFile(problem, stamps_ns, truth)


def _read_lines(path: Path, warnings: list[str]) -> _Lines:
    lines = _Lines()
    for number, line in enumerate(read_lines(path), 1):
        if not (cells := line.partition("#")[0].split()):
            continue
        where, kind = f"{path}, line {number}", cells[0].upper()
        lines.kinds[kind] += 1
        if (
            kind.startswith("VERTEX")
            and max(map(len, cells[: 3 - (kind in _LANDMARKS)])) > _LONGEST_NAME
        ):
            raise RecordingError(f"{where}: a name is past the limit of {_LONGEST_NAME} characters")
        if kind in _LANDMARKS and len(cells) > 1:
            lines.landmarks[cells[1]] = None
        elif kind in _POSES:
            numbers = _numbers(where, cells, 3, _POSES[kind])
            if not _POSE_NAME.fullmatch(cells[2]) or cells[2] in lines.poses:
                raise RecordingError(f"{where}: name each pose once, as in A12; not {cells[2]!r}")
            lines.poses[cells[2]] = _stamp(where, cells[1]), _pose(numbers)
        elif kind in _EDGES:
            numbers = _numbers(where, cells, 4, _EDGES[kind])
            if not np.isfinite(numbers).all():
                raise RecordingError(f"{where}: {kind} has a value that is not finite; remove it")
            lines.edges.append((where, kind, cells[2], cells[3], numbers))
    if not lines.poses:
        raise RecordingError(
            f"{path} has no VERTEX_SE2 or VERTEX_SE3:QUAT line; is it a pyfg file?"
        )
    if all(kind in lines.kinds for kind in _POSES):
        raise RecordingError(f"{path} has both planar and 3D poses; give one kind")
    for kind in lines.kinds.keys() - {*_POSES, *_LANDMARKS, *_EDGES}:
        warnings.append(f"{path}: {lines.kinds[kind]} {kind[:40]} line(s) are not used")
    return lines


def _numbers(where: str, cells: list[str], first: int, count: int) -> Array:
    if len(cells) != first + count:
        raise RecordingError(
            f"{where}: {cells[0]} takes {first + count - 1} values, and has {len(cells) - 1}"
        )
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells[first:]])
    except ValueError as error:
        raise RecordingError(f"{where}: {error}") from None


def _stamp(where: str, text: str) -> int:
    try:
        seconds = Decimal(0 if text == "None" else text.replace(",", "."))
        # Past the year 2100, it is nanoseconds already.
        return int(np.int64(round(seconds * NS_PER_S if abs(seconds) < 2**32 else seconds)))
    except (ArithmeticError, ValueError):
        raise RecordingError(f"{where}: {text!r} is not a stamp in seconds") from None


def _pose(numbers: Array) -> Array:
    """From x y heading, or a position and a quaternion."""
    with np.errstate(invalid="ignore", divide="ignore"):
        if len(numbers) == 3:
            return transform(yaw_rotation(numbers[2]), np.append(numbers[:2], 0.0))
        return transform(rotation_of(numbers[3:]), numbers[:3])


def _measurement(where: str, kind: str, numbers: Array) -> tuple[Array, Array]:
    """The pose and the covariance (6, 6) of an edge."""
    count, size = {"EDGE_SE2": (3, 3), "EDGE_SE3:QUAT": (7, 6), "EDGE_SE2_XY": (2, 2)}.get(
        kind, (3, 3)
    )
    values, given = numbers[:count], np.zeros((size, size))
    given[np.triu_indices(size)] = numbers[count:]
    given += np.triu(given, 1).T
    to_landmark = kind.endswith(("_XY", "_XYZ"))
    T_a_b = transform(np.eye(3), np.append(values, 0.0)[:3]) if to_landmark else _pose(values)
    if not (np.linalg.eigvalsh(given)[0] > 0.0 and np.isfinite(T_a_b).all()):
        raise RecordingError(
            f"{where}: {kind} needs a rotation, and the upper triangle of a positive covariance"
        )
    axes = [3, 4, 5] if kind == "EDGE_SE3_XYZ" else _AXES[size]
    covariance = np.eye(6) * 1e-6  # in the directions that a plane lacks
    covariance[np.ix_(axes, axes)] = given
    return T_a_b, covariance


def _chains(lines: _Lines, steps: dict[tuple[str, str], tuple[Array, Array]]) -> list[list[str]]:
    """The names of the poses in order, cut wherever no edge leads from one to the next."""
    robots = defaultdict(list)
    for name in lines.poses:
        robots[name.rstrip("0123456789")].append(name)
    chains: list[list[str]] = []
    for letter, names in sorted(robots.items()):
        names.sort(key=lambda name: int(name[len(letter) :]))
        for before, name in zip(["", *names], names, strict=False):
            if (before, name) not in steps:
                chains.append([])
            chains[-1].append(name)
    return chains


def _track(
    chain: list[str], stamps_ns: Array, steps: dict[tuple[str, str], tuple[Array, Array]]
) -> Track:
    poses, covariances = [np.eye(4)], np.empty((len(chain) - 1, 6, 6))
    for row, pair in enumerate(zip(chain, chain[1:], strict=False)):
        T_a_b, covariances[row] = steps[pair]
        poses.append(poses[-1] @ T_a_b)
    gaps = np.diff(stamps_ns)
    if not (gaps > 0).all():
        gaps = np.maximum(gaps, 1) if np.median(gaps) > 0 else np.full_like(gaps, _UNTIMED_STEP_NS)
        stamps_ns = stamps_ns[0] + np.append(0, np.cumsum(gaps))
    path = Trajectory(stamps_ns, np.stack(poses))
    return Track(chain[0].rstrip("0123456789"), path, covariances=covariances)


def _spans(
    path: Path,
    rows: list[tuple[str, int, int, int, int, float, float]],
    names: Array,
    warnings: list[str],
) -> tuple[Spans, list[tuple[str, str]]]:
    if negative := [row for row in rows if row[5] < 0.0]:
        text = f"{len(negative)} of {len(rows)} ranges are negative, such as {negative[0][5]:g}"
        if 2 * len(negative) > len(rows):
            raise RecordingError(f"{negative[0][0]}: {text}; a range is a distance in metres")
        warnings.append(f"{negative[0][0]}: {text}, and are left out")
    rows = [row for row in rows if row[5] >= 0.0 and row[1:3] != row[3:5]]
    ends = np.array([row[1:5] for row in rows], np.int64).reshape(-1, 2, 2)
    metres, variances = np.array([row[5:] for row in rows]).reshape(-1, 2).T
    links, link_names = links_of(names[ends[..., 0]])
    levers, sigmas = np.zeros((len(rows), 2, 3)), np.sqrt(np.maximum(variances, 0.0))
    return Spans(ends[..., 0], ends[..., 1], levers, metres, sigmas, links), link_names
