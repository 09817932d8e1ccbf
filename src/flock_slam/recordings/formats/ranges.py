"""Ranges as a CSV file, the anchors file that names their radios, and whether the two can serve."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.range_messages import MAX_RANGE_M, can_name_radio
from flock_slam.model.ranges import Radios, Ranges, Tag
from flock_slam.model.samples import NS_PER_S
from flock_slam.ranging.problem import links_of
from flock_slam.recordings.stamps import seconds_text
from flock_slam.recordings.table import Table, read_table, uncollected
from flock_slam.recordings.text import read_text, read_yaml, write_yaml

_TITLES = (r"^(tag|from|source)", r"^(other|anchor|to|target)", r"^(range|dist)")
_SIGMA_TITLE = r"^(sigma|std)"
_UNIT_IN_TITLE = r"(?im)^[^\n]*\b(?:range|dist[a-z]*)[ _(\[]*(mm|cm|m)\b"
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0}
FARTHEST_M = 1000.0  # no UWB radio reaches so far, and any range in millimetres does
_FASTEST_M_S = 80.0
_MOST_LEVER_M = 20.0
_MOST_PER_METRE = 0.2


@uncollected()
def read_ranges(path: Path, warnings: list[str]) -> Ranges:
    """Rows of `stamp,tag,other,range`, and a `sigma` if a header names one."""
    head = read_text(path, RecordingError)[:2000]
    layout = "stamp,tag,other,range"
    table = read_table(path, _TITLES, layout, NS_PER_S, interleaved=True, optional=_SIGMA_TITLE)
    has_sigma = len(table.cells[0]) > len(_TITLES)
    layout += ",sigma" * has_sigma
    unit = re.search(_UNIT_IN_TITLE, head)
    numbers = Table(table.stamps_ns, [row[2:] for row in table.cells]).numbers()
    numbers *= _METRES[unit[1].lower()] if unit else 1.0
    # An array of text gives every entry the room of the longest, so what is no name is emptied.
    names = {text: _name(text) for row in table.cells for text in row[:2]}
    names = {text: name if can_name_radio(name) else "" for text, name in names.items()}
    tags, others = np.array([[names[a], names[b]] for a, b, *_ in table.cells]).T
    if has_sigma:  # a radio may give none for some ranges
        numbers[[not row[3] for row in table.cells], 1] = 0.0
    sigmas = numbers[:, 1] if has_sigma else np.zeros(len(numbers))
    ranges = Ranges(table.stamps_ns, tags, others, numbers[:, 0], sigmas)
    named = (tags != "") & (others != "") & (tags != others)
    sound = named & (table.stamps_ns >= 0) & np.isfinite(numbers).all(axis=1) & (sigmas >= 0.0)
    ranges = _without(
        ranges, ~sound, f"lack a stamp, two names or a range ({layout})", path, warnings
    )
    if (negative := ranges.metres < 0.0).any():
        why = (
            f"are negative, such as {ranges.metres[negative][0]:g}; a range is a distance in metres"
        )
        ranges = _without(ranges, negative, why, path, warnings)
    ranges = Ranges.join([ranges])
    if unit is None:
        _check_unit(ranges, path)
    failed = (ranges.metres == 0.0) | (np.maximum(ranges.metres, ranges.sigmas) > MAX_RANGE_M)
    return _without(ranges, failed, "are 0 or absurdly long, as when a radio fails", path, warnings)


def write_ranges(path: Path, ranges: Ranges) -> None:
    columns = ranges.stamps_ns.tolist(), ranges.tags, ranges.others, ranges.metres
    rows = (f"{seconds_text(ns)},{a},{b},{m:.4f}\n" for ns, a, b, m in zip(*columns, strict=True))
    path.write_text("stamp,tag,other,range\n" + "".join(rows), encoding="utf-8")


def read_radios(path: Path | None) -> Radios:
    """The anchors file at `path`; with none, each agent has only the tag of its own name."""
    if path is None:
        return Radios()
    values = _keyed(read_yaml(path, CalibrationError), ("anchors", "tags", "bias"), f"{path}:")
    listed = values.get("anchors") or {}
    if isinstance(listed, list) and all(isinstance(name, str) for name in listed):
        listed = dict.fromkeys(listed)
    anchors = {
        name: None
        if str(value or "").lower() in ("", "unknown")
        else _vector(value, f"{path}: anchor {name}")
        for name, value in _keyed(listed, None, f"{path}: anchors").items()
    }
    tags = {}
    for name, value in _keyed(values.get("tags") or {}, None, f"{path}: tags").items():
        where = f"{path}: tag {name}"
        entry = {"agent": value} if isinstance(value, str) else value or {}
        entry = _keyed(entry, ("agent", "lever"), where)
        lever_m = _vector(entry.get("lever", [0, 0, 0]), f"{where}: its lever")
        if np.linalg.norm(lever_m) > _MOST_LEVER_M:
            raise CalibrationError(f"{where}: its lever is {lever_m.tolist()}; give it in metres")
        if name in anchors:
            raise CalibrationError(f"{where} is an anchor too; give each radio a name of its own")
        tags[name] = Tag(str(entry.get("agent") or name), lever_m)
    bias = _keyed(values.get("bias") or {}, ("offset_m", "per_metre"), f"{path}: bias")
    offset_m, per_metre = (_number(bias.get(key, 0)) for key in ("offset_m", "per_metre"))
    if not (abs(offset_m) < FARTHEST_M and abs(per_metre) < _MOST_PER_METRE):
        raise CalibrationError(
            f"{path}: bias is {bias}; give small numbers, as in {{offset_m: 0.3, per_metre: -0.01}}"
        )
    if not (anchors or tags or bias):
        raise CalibrationError(f"{path} names no radio; list them under anchors: and tags:")
    return Radios(anchors, tags, offset_m, per_metre)


def write_radios(path: Path, radios: Radios) -> None:
    anchors = {name: None if p is None else p.tolist() for name, p in radios.anchors.items()}
    tags = {
        n: {"agent": tag.agent, "lever": tag.lever_m.tolist()} for n, tag in radios.tags.items()
    }
    write_yaml(path, {"anchors": anchors, "tags": tags})


def check_ranges(
    ranges: Ranges,
    radios: Radios,
    times_ns: Mapping[str, tuple[int, int]],
    source: Path,
    warnings: list[str],
) -> None:
    """Say why ranges cannot be used by agents that fly at `times_ns`; raise if none can."""
    tags, complaints = radios.tags_of(times_ns), []
    known, usable = [*tags, *radios.anchors], np.ones(len(ranges), bool)
    if unknown := [name for name in ranges.names if name not in known]:
        usable &= ~(np.isin(ranges.tags, unknown) | np.isin(ranges.others, unknown))
        nearest = get_close_matches(unknown[0], known, n=1)
        complaints.append(
            f"unknown tag{'s' * (len(unknown) > 1)} {', '.join(unknown[:8])}"
            + (f" (did you mean {nearest[0]}?)" if nearest else "")
            + f"; the radios are {', '.join(known)}. List others in the file given with --anchors"
        )
    on_agent = np.zeros(len(ranges), bool)
    for agent, (first_ns, last_ns) in times_ns.items():
        names = [name for name, tag in tags.items() if tag.agent == agent]
        own = np.isin(ranges.tags, names) | np.isin(ranges.others, names)
        during = (ranges.stamps_ns >= first_ns) & (ranges.stamps_ns <= last_ns)
        if own.any() and not (own & during).any():
            ends_ns = *ranges.stamps_ns[own][[0, -1]], first_ns, last_ns
            complaints.append(
                "the clocks do not overlap: the ranges of {} run from {:.1f} to {:.1f} s, and its "
                "poses from {:.1f} to {:.1f} s; stamp both by one clock".format(
                    agent, *(each / NS_PER_S for each in ends_ns)
                )
            )
        usable, on_agent = usable & (during | ~own), on_agent | own
    if not (usable & on_agent).any():
        why = complaints or ["no range is from an agent at a time when both of its ends have poses"]
        raise RecordingError(f"{source}: {why[0]}")
    warnings += [f"{source}: {complaint}" for complaint in complaints]


def _without(ranges: Ranges, bad: Array, why: str, path: Path, warnings: list[str]) -> Ranges:
    text = f"{path}: {bad.sum()} of {len(bad)} ranges {why}"
    if 2 * bad.sum() > len(bad):
        raise RecordingError(text)
    if bad.any():
        warnings.append(f"{text}; they are left out")
    return ranges[~bad]


def _check_unit(ranges: Ranges, path: Path) -> None:
    usual, speeds = float(np.median(ranges.metres)), [np.zeros(1)]
    links = links_of(np.stack([ranges.tags, ranges.others], axis=1))[0]
    order = np.argsort(links, kind="stable")
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(links[order]))):
        own = ranges[rows]
        own = own[np.unique(own.stamps_ns // NS_PER_S, return_index=True)[1]]
        seconds = np.maximum(np.diff(own.stamps_ns) / NS_PER_S, 1.0)
        speeds.append(np.abs(np.diff(own.metres)) / seconds)
    speed = float(np.quantile(np.concatenate(speeds), 0.75))
    if usual > FARTHEST_M or speed > _FASTEST_M_S:
        raise RecordingError(
            f"{path}: ranges are about {usual:g} and change by {speed:.3g} a second, so they seem "
            "to be in millimetres or centimetres; give metres, or title the column range_mm, "
            "range_cm or range_m"
        )


def _keyed(values: Any, keys: tuple[str, ...] | None, where: str) -> dict[str, Any]:
    if not isinstance(values, dict):
        raise CalibrationError(f"{where} should hold keys and values, as in `A0: [1, 2, 0.5]`")
    for key in values:
        if keys and key not in keys:
            raise CalibrationError(f"{where} has an unknown key {key}; use {', '.join(keys)}")
        if not (isinstance(key, str) and can_name_radio(key)):
            raise CalibrationError(f"{where}: {key!r} cannot name a radio; use 1 to 64 characters")
    return {_name(key): value for key, value in values.items()}


def _name(text: str) -> str:
    """With accents spelt one way, whichever system wrote them."""
    return normalize("NFC", text)


def _number(value: Any) -> float:
    try:
        return float(str(value).replace(",", "."))
    except ValueError:
        return np.nan


def _vector(value: Any, where: str) -> Array:
    vector = np.array([_number(each) for each in value] if isinstance(value, list) else [])
    if vector.shape != (3,) or not (np.abs(vector) < 1e8).all():
        raise CalibrationError(f"{where} is {value!r}; give [x, y, z] in metres")
    return vector
