"""What the live page shows. A driver notes what happens, and other threads read it as JSON.

Noting only keeps references, and nothing that was noted is changed afterwards. So readers take
no lock, and a page that nobody has open costs next to nothing.
"""

import base64
import json
import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.messages import KeyframeImage
from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.report.palette import SAVED_COLOUR, colour
from flock_slam.report.scene import map_entry, thinned

_MOST_POINTS = 10_000  # of a map: 160 kB, on the network that carries the keyframes too
_MOST_VERTICES = 1000
_MOST_UAVS = 256
_MAP_PERIOD_S = 1.9  # in between, each UAV's own positions extend its path
_TRAIL = 150  # of those: half a minute, in case the server is that far behind
_LONG_QUEUE = 16
_STALE_S = 3.0  # of a report or a heartbeat, which come every second
_TEXT = 300  # characters, of what an agent says of itself

_Point = tuple[float, float, float]


class Health(NamedTuple):
    """One diagnostic status. `level` is "ok", "warn" or "error"."""

    level: str
    message: str
    values: Mapping[str, object]


@dataclass(frozen=True)
class _Uav:
    colour: str
    heard_s: float | None = None  # on the link
    waiting: int = 0  # of its keyframes, at the server
    up_kB_s: float = 0.0
    health: Mapping[str, Health] = field(default_factory=dict)  # by part, as the agent says
    health_s: float = 0.0
    map_id: int | None = None  # of its trail
    trail: tuple[tuple[int, _Point], ...] = ()  # its newest stamps and positions
    jpeg: Array | None = None
    images: int = 0
    image_s: float = 0.0


class Board:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.phase = "loading"  # of the server, in a word or two
        self._clock, self._token = clock, secrets.token_hex(4)  # tells a restarted server
        self._uavs: dict[str, _Uav] = {}
        self._changing = threading.Lock()  # a driver may note from two threads
        self._problems: Sequence[str] = ()
        self._map: tuple[int, MapResult, int] | None = None  # its number, and its saved runs
        self._map_s = -np.inf
        self._scene = (-1, b"[]")  # the JSON of the map of that number

    def note_heard(self, name: str) -> None:
        self._change(name, heard_s=self._clock())

    def note_link(self, name: str, waiting: int, up_kB_s: float) -> None:
        self._change(name, waiting=waiting, up_kB_s=up_kB_s)

    def note_health(self, name: str, health: Mapping[str, Health]) -> None:
        """The parts of one report. An agent's PX4 node sends its own, under the agent's name."""
        if "tracking" in health:
            others = self._uavs[name].health if name in self._uavs else {}
            kept = {part: each for part, each in others.items() if part == "px4"}
            self._change(name, health={**kept, **health}, health_s=self._clock())
        elif name in self._uavs and "px4" in health:
            self._change(name, health={**self._uavs[name].health, "px4": health["px4"]})

    def note_position(self, name: str, map_id: int, stamp_ns: int, position: _Point) -> None:
        """Of a UAV that is known already."""
        if (uav := self._uavs.get(name)) is not None:
            goes_on = uav.trail and uav.map_id == map_id and stamp_ns > uav.trail[-1][0]
            kept = uav.trail[-_TRAIL:] if goes_on else ()
            self._change(name, map_id=map_id, trail=(*kept, (stamp_ns, position)))

    def note_image(self, image: KeyframeImage) -> None:
        count = self._uavs[image.agent].images + 1 if image.agent in self._uavs else 1
        self._change(image.agent, jpeg=image.jpeg, images=count, image_s=self._clock())

    def note_problems(self, problems: Sequence[str]) -> None:
        self._problems = problems

    def note_map(self, result: MapResult, inherited_runs: int = 0) -> None:
        number, before, _ = self._map or (0, None, 0)
        runs = [(each.agent, each.map_id) for each in result.trajectories]
        regrouped = before is None or runs != [(x.agent, x.map_id) for x in before.trajectories]
        if regrouped or self._clock() - self._map_s >= _MAP_PERIOD_S:
            for name, _ in runs[inherited_runs:]:
                self._change(name)
            self._map, self._map_s = (number + 1, result, inherited_runs), self._clock()

    def _change(self, name: str, **changes: Any) -> None:
        with self._changing:
            if name in self._uavs or len(self._uavs) < _MOST_UAVS:
                uav = self._uavs.get(name) or _Uav(colour(len(self._uavs)))
                self._uavs[name] = replace(uav, **changes)

    def team_json(self) -> bytes:
        """The server's state, and a line for each UAV."""
        number, result, inherited = self._map or (0, None, 0)
        runs = result.trajectories if result else ()
        newest = {each.agent: each for each in runs[inherited:]}
        team = {
            "phase": self.phase,
            "problems": list(self._problems),
            "map": f"{self._token}-{number}",
            "figures": [] if result is None else _figures(result),
            "uavs": [self._line(*each, newest.get(each[0])) for each in self._uavs.copy().items()],
        }
        return json.dumps(team, separators=(",", ":")).encode()

    def map_json(self) -> bytes:
        """The maps, as `scene_of` gives them but with positions packed."""
        if (noted := self._map) is not None and noted[0] != self._scene[0]:
            self._scene = noted[0], json.dumps(self._scene_of(*noted[1:])).encode()
        return self._scene[1]

    def jpeg(self, name: str) -> bytes | None:
        uav = self._uavs.get(name)
        return None if uav is None or uav.jpeg is None else uav.jpeg.tobytes()

    def _line(self, name: str, uav: _Uav, run: MappedTrajectory | None) -> dict[str, Any]:
        now_s = self._clock()
        health = uav.health if now_s - uav.health_s < _STALE_S else {}
        line: dict[str, Any] = {
            "name": name,
            "colour": uav.colour,
            "tracking": _tracking(health),
            "link": _link(uav, None if uav.heard_s is None else now_s - uav.heard_s),
            "map": None if run is None else run.map_id,
            "queue": _queue(health, uav.waiting),
            "problems": [
                f"{part}: {each.message[:_TEXT]}"
                for part, each in health.items()
                if each.level != "ok" and part != "tracking"
            ],
            "view": f"{self._token}-{uav.images}" if uav.images else None,
            "view_age_s": round(now_s - uav.image_s) if uav.images else None,
            "trail": [],
        }
        if uav.trail and run is not None and run.map_id == uav.map_id:  # it hears of a merge later
            drawn_ns, newest = _last_stamp(run), uav.trail[-1]
            fresh = [position for stamp_ns, position in uav.trail if stamp_ns > drawn_ns]
            line |= {"trail": _packed(np.array(fresh or [newest[1]])), "stamp_s": newest[0] / 1e9}
        return line

    def _scene_of(self, result: MapResult, inherited_runs: int) -> list[dict[str, Any]]:
        maps = []
        for map_id in result.map_ids:
            agents = []
            for index, run in enumerate(result.trajectories):
                if run.map_id == map_id:
                    uav = self._uavs.get(run.agent) if index >= inherited_runs else None
                    agents.append(
                        {
                            "name": run.agent if uav else f"{run.agent} (saved)",
                            "colour": uav.colour if uav else SAVED_COLOUR,
                            "final": _packed(thinned(_path(run), _MOST_VERTICES)),
                            "keyframes": _packed(thinned(run.keyframes.positions, _MOST_VERTICES)),
                        }
                    )
            points = thinned(result.points[result.point_map_ids == map_id], _MOST_POINTS)
            maps.append(map_entry(result, map_id, _packed(points), agents))
        return sorted(maps, key=lambda each: -len(each["agents"]))


def _packed(positions: Array) -> str:
    """Writing them as decimals would cost the server a hundred times as much."""
    return base64.b64encode(positions.astype("<f4").tobytes()).decode()


def _path(run: MappedTrajectory) -> Array:
    parts = run.keyframes, run.culled
    order = np.argsort(np.concatenate([each.stamps_ns for each in parts]))
    return np.concatenate([each.positions for each in parts])[order]


def _last_stamp(run: MappedTrajectory) -> int:
    return int(max(each.stamps_ns.max(initial=-1) for each in (run.keyframes, run.culled)))


def _figures(result: MapResult) -> list[tuple[int, str]]:
    counts = {
        "map": len(result.map_ids),
        "merge": len(result.merges),
        "loop": len(result.loops),
        "keyframe": sum(len(each.keyframes) for each in result.trajectories),
        "point": len(result.points),
    }
    return [(count, noun + "s" * (count != 1)) for noun, count in counts.items()]


def _tracking(health: Mapping[str, Health]) -> tuple[str, str, str]:
    """A cell of a UAV's line: a level, a word or two, and a detail."""
    if (own := health.get("tracking")) is None:
        return "none", "unknown", "no diagnostics"
    state, restarts = str(own.values.get("state", own.message)), own.values.get("restarts", "0")
    if own.level != "ok":
        detail = own.message.removeprefix(f"{state}: ")[:_TEXT]
        return "error" if state == "lost" else own.level, state[:_TEXT], detail
    detail = f"{own.values.get('tracks', '?')} tracks"
    detail += f", restarts: {restarts}" if restarts != "0" else ""
    return "ok", own.message[:_TEXT], detail[:_TEXT]


def _link(uav: _Uav, silent_s: float | None) -> tuple[str, str, str]:
    if silent_s is None:
        return "none", "not yet", "nothing has come"
    if silent_s > _STALE_S:
        return "error", "silent", f"for {silent_s:.0f} s"
    return "ok", "connected", f"{uav.up_kB_s:.0f} kB/s"


def _queue(health: Mapping[str, Health], waiting: int) -> tuple[str, str, str]:
    """Keyframes that the agent has yet to see acknowledged, and those that wait at the server."""
    held = str(health["link"].values.get("unacknowledged_keyframes")) if "link" in health else ""
    if not held.isdecimal() or len(held) > 9:
        return "none", "unknown", f"{waiting} at the server"
    level = "warn" if int(held) > _LONG_QUEUE else "ok"
    return level, f"{held} on board", f"{waiting} at the server"
