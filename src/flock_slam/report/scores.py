"""Absolute trajectory error: position RMSE after one alignment, which a team shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flock_slam.geometry.alignment import align_points
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply
from flock_slam.geometry.similarity import scaled
from flock_slam.model.errors import SettingsError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.tum import read_tum
from flock_slam.report.layout import (
    ESTIMATES,
    numbered_files,
    read_summary,
    runs_apart,
    trajectory_file,
)

_LONGEST_GAP_NS = 250_000_000  # truth is not interpolated across a longer drop-out
_NEAREST_NS = 10_000_000  # beside a gap or an end, a true pose this close still counts
_FEWEST_POSES = 3  # fewer do not fix an alignment


@dataclass(frozen=True)
class Ate:
    """The error of one or more estimates under one alignment, in metres.

    `ate_m` is after the rigid alignment `T_truth_estimate`; `ate_scaled_m` after one that also
    multiplies the estimate by `scale`. For each estimate, `errors_m` holds the error under the
    rigid alignment at each of its `stamps_ns` that has truth. If the estimate is not `metric`,
    those errors are under the other alignment, and `T_truth_estimate` scales too.
    """

    ate_m: float
    ate_scaled_m: float
    scale: float
    T_truth_estimate: Array
    stamps_ns: list[Array]
    errors_m: list[Array]
    metric: bool = True

    def as_json(self) -> dict[str, float | int]:
        return {
            "ate_m": self.ate_m,
            "ate_scaled_m": self.ate_scaled_m,
            "scale": self.scale,
            "metric": self.metric,
            "poses": sum(map(len, self.stamps_ns)),
        }


@dataclass(frozen=True)
class Score:
    """One agent, or the team of those in one map: its `Ate` for each kind of estimate."""

    agents: tuple[str, ...]
    map_id: int | None
    estimates: dict[str, Ate]

    def as_json(self) -> dict[str, Any]:
        found = {kind: ate.as_json() for kind, ate in self.estimates.items()}
        return {"map": self.map_id, **{kind: found.get(kind) for kind in ESTIMATES}}


@dataclass(frozen=True)
class Scores:
    """Every agent, and a team for each map that two or more scored agents share."""

    agents: dict[str, Score]
    teams: list[Score]
    notes: list[str]  # why something has no score

    @property
    def any(self) -> bool:
        return any(score.estimates for score in self.agents.values())

    def rows(self) -> list[tuple[str, Score]]:
        """Each score with its label, agents first."""
        labels = [
            "team" if len(team.agents) == len(self.agents) else " + ".join(team.agents)
            for team in self.teams
        ]
        return [*self.agents.items(), *zip(labels, self.teams, strict=True)]

    def as_json(self) -> dict[str, Any]:
        return {
            "agents": {name: score.as_json() for name, score in self.agents.items()},
            "teams": [{"agents": list(team.agents), **team.as_json()} for team in self.teams],
            "notes": self.notes,
        }


def true_positions(truth: Trajectory, stamps_ns: Array) -> tuple[Array, Array]:
    """Which of `stamps_ns` have truth, and the true positions (N, 3) at those."""
    after = np.searchsorted(truth.stamps_ns, stamps_ns).clip(max=len(truth) - 1)
    before = (after - 1).clip(min=0)
    since_ns, until_ns = stamps_ns - truth.stamps_ns[before], truth.stamps_ns[after] - stamps_ns
    gap_ns = since_ns + until_ns
    spanned = (since_ns >= 0) & (until_ns >= 0) & (gap_ns <= _LONGEST_GAP_NS)
    known = spanned | (np.minimum(np.abs(since_ns), np.abs(until_ns)) <= _NEAREST_NS)
    weight = np.where(spanned, since_ns / gap_ns.clip(min=1), since_ns > until_ns)[:, None]
    positions = (1.0 - weight) * truth.positions[before] + weight * truth.positions[after]
    return known, positions[known]


def ate(pairs: Sequence[tuple[Trajectory, Trajectory]], metric: bool = True) -> Ate | None:
    """The error of (estimate, truth) pairs aligned as one; None if too few poses have truth."""
    stamps_ns, estimated, true = [], [], []
    for estimate, truth in pairs:
        known, positions = true_positions(truth, estimate.stamps_ns)
        stamps_ns.append(estimate.stamps_ns[known])
        estimated.append(estimate.positions[known])
        true.append(positions)
    counts = [len(each) for each in stamps_ns]
    if min(counts) < _FEWEST_POSES:
        return None
    points_truth, points = np.concatenate(true), np.concatenate(estimated)
    T_rigid, _ = align_points(points_truth, points)
    T_scaled, scale = align_points(points_truth, points, with_scale=True)
    errors = np.linalg.norm(apply(T_rigid, points) - points_truth, axis=1)
    S_scaled = scaled(T_scaled, scale)
    fitted = np.linalg.norm(apply(S_scaled, points) - points_truth, axis=1)
    shown, alignment = (errors, T_rigid) if metric else (fitted, S_scaled)
    by_estimate = np.split(shown, np.cumsum(counts)[:-1])
    return Ate(_rms(errors), _rms(fitted), scale, alignment, stamps_ns, by_estimate, metric)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def score_folder(folder: Path, truths: Mapping[str, Trajectory] | None = None) -> Scores:
    """Score a result folder against `truths`, or else each agent's own `truth.tum`."""
    entries = read_summary(folder)["agents"]
    maps = {name: entry["map"] for name, entry in entries.items()}
    for name in set(truths or {}) - set(maps):
        raise SettingsError(f"{folder} has no agent {name!r}; it has {', '.join(maps)}")
    notes: list[str] = []
    pairs: dict[tuple[str, str], tuple[Trajectory, Trajectory]] = {}
    agents = {}
    for name, map_id in maps.items():
        truth = (truths or {}).get(name) or _read(folder, name, "truth", notes)
        estimates = {kind: _read(folder, name, kind, notes) for kind in ESTIMATES}
        found = {}
        for kind, estimate in estimates.items():
            metric = entries[name].get("metric", True)
            if kind == "odometry":  # a map may have taken its scale from another agent
                metric = entries[name].get("metric_odometry", entries[name].get("imu", True))
            if estimate and truth and (error := ate([(estimate, truth)], metric)):
                pairs[name, kind], found[kind] = (estimate, truth), error
        agents[name] = Score((name,), map_id, found)
        notes += runs_apart(name, entries[name])
        if unscaled := [kind for kind, error in found.items() if not error.metric]:
            notes.append(
                f"{name} has no scale ({', '.join(unscaled)}), so it is scored with one fitted"
            )
        if numbered_files(folder, name, "odometry"):
            notes.append(f"{name} started again in flight; its odometry is the longest run's alone")
        if not any(estimates.values()):
            notes.append(f"{name} has no poses")
        elif truth is None:
            notes.append(f"{name} has no truth")
        elif not found:
            notes.append(f"{name} has too few poses at times that its truth covers")

    teams = []
    for map_id in sorted({each for each in maps.values() if each is not None}):
        members = tuple(name for name in maps if maps[name] == map_id and agents[name].estimates)
        # Each odometry has a frame of its own, so only live and final poses make a team.
        kinds = [kind for kind in ESTIMATES[1:] if all((name, kind) in pairs for name in members)]
        if len(members) > 1:
            metric = entries[members[0]].get("metric", True)
            errors = {kind: ate([pairs[name, kind] for name in members], metric) for kind in kinds}
            teams.append(Score(members, map_id, {k: e for k, e in errors.items() if e}))
    if len(set(maps.values()) - {None}) > 1:
        notes.append("agents in different maps share no frame, so they are not scored as one team")
    return Scores(agents, teams, notes)


def _read(folder: Path, name: str, kind: str, notes: list[str]) -> Trajectory | None:
    path = trajectory_file(folder, name, kind)
    return read_tum(path, notes) if path.is_file() else None
