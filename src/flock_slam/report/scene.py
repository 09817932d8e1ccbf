"""What `assets/map.js` draws, as JSON. Positions are flat lists of x, y, z."""

from pathlib import Path
from typing import Any

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply
from flock_slam.geometry.similarity import inverse_similarity
from flock_slam.model.results import Junction, MapResult
from flock_slam.recordings.tum import read_tum
from flock_slam.report.layout import trajectory_file
from flock_slam.report.palette import SAVED_COLOUR, colour
from flock_slam.report.records import RunRecord

_MOST_POINTS = 40_000  # a canvas still turns smoothly
_MOST_VERTICES = 4_000


def scene_of(folder: Path, run: RunRecord) -> list[dict[str, Any]]:
    """An entry for each map, the one with the most agents first."""
    result = run.result
    maps = [
        map_entry(
            result,
            map_id,
            _flat(result.points[result.point_map_ids == map_id], _MOST_POINTS),
            [
                _agent(folder, run, index, map_id)
                for index, flight in enumerate(run.flights)
                if run.summary["agents"][flight.name]["map"] == map_id
            ]
            + _others(run, map_id),
        )
        for map_id in result.map_ids
    ]
    return sorted((each for each in maps if each["agents"]), key=lambda m: -len(m["agents"]))


def map_entry(
    result: MapResult, map_id: int, points: object, agents: list[dict[str, Any]]
) -> dict[str, Any]:
    return {
        "id": map_id,
        "metric": all(each.metric for each in result.trajectories if each.map_id == map_id),
        "points": points,
        "agents": agents,
        "loops": [_ends(each) for each in result.loops if each.map_id == map_id],
        "merges": [_ends(each) for each in result.merges if each.map_id == map_id],
    }


def _agent(folder: Path, run: RunRecord, index: int, map_id: int) -> dict[str, Any]:
    name = run.flights[index].name
    final = read_tum(trajectory_file(folder, name, "final"))
    live = trajectory_file(folder, name, "live")  # which may still be on the UAV
    own = [each for each in run.runs_of(name) if each.map_id == map_id]
    entry = {
        "name": name,
        "colour": colour(index),
        "final": _flat(final.positions),
        "live": _flat(read_tum(live).positions) if live.is_file() else [],
        "keyframes": [value for each in own for value in _flat(each.keyframes.positions)],
        "truth": [],
    }
    # The truth is laid over the map by the very alignment that gave the score.
    score = next((t for t in run.scores.teams if name in t.agents), run.scores.agents[name])
    if "final" in score.estimates:
        truth = run.truths.get(name) or read_tum(trajectory_file(folder, name, "truth"))
        flown = (truth.stamps_ns >= final.stamps_ns[0]) & (truth.stamps_ns <= final.stamps_ns[-1])
        T_map_truth = inverse_similarity(score.estimates["final"].T_truth_estimate)
        entry["truth"] = _flat(apply(T_map_truth, truth.positions[flown]))
    return entry


def _others(run: RunRecord, map_id: int) -> list[dict[str, Any]]:
    """The runs of a saved map, and those that are not part of their agent's trajectory."""
    saved = run.result.trajectories[: run.inherited_runs]
    others = [(f"{each.agent} (saved)", SAVED_COLOUR, each) for each in saved]
    for index, flight in enumerate(run.flights):
        for each in run.runs_of(flight.name):
            if each.map_id != run.summary["agents"][flight.name]["map"]:
                others.append((f"{flight.name} (not merged)", colour(index), each))
    return [
        {
            "name": name,
            "colour": ink,
            "final": _flat(each.frames.positions),
            "live": [],
            "keyframes": _flat(each.keyframes.positions),
            "truth": [],
        }
        for name, ink, each in others
        if each.map_id == map_id
    ]


def _ends(junction: Junction) -> list[float]:
    return _flat(junction.position[None]) + _flat(junction.other_position[None])


def _flat(positions: Array, most: int = _MOST_VERTICES) -> list[float]:
    return thinned(positions, most).astype(float).round(3).ravel().tolist()


def thinned(positions: Array, most: int) -> Array:
    """Evenly, and so that the last stays."""
    return positions[:: -1 - len(positions) // most][::-1]
