"""A map file as arrays."""

from collections import Counter
from dataclasses import dataclass

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import StoreError
from flock_slam.model.log import LOG
from flock_slam.model.paths import PathLike, as_path
from flock_slam.model.results import Junction, MappedTrajectory
from flock_slam.model.samples import Trajectory
from flock_slam.model.settings import ServerSettings
from flock_slam.report.layout import MAP
from flock_slam.server.map.saving import trajectory_runs
from flock_slam.store.map_store import MapStore


@dataclass(frozen=True)
class SavedMap:
    """One map, so everything here is in one frame. Its unit is the metre if it is `metric`.

    The dictionaries are by run: an agent's name, with `_2`, `_3` and so on for its later runs.
    `trajectories` hold `T_map_imu` at every tracked frame, and `points` is (N, 3). `map_ids` are
    those of all maps in the file.
    """

    map_id: int
    map_ids: tuple[int, ...]
    metric: bool
    trajectories: dict[str, Trajectory]
    keyframes: dict[str, Trajectory]
    T_imu_cam: dict[str, Array]
    points: Array
    loops: tuple[Junction, ...]
    merges: tuple[Junction, ...]


def open_map(path: PathLike, map_id: int | None = None) -> SavedMap:
    """A map of a `map.flock`, or of a result folder: by default the one with most poses.

    The file is only read, and a server may be writing it.
    """
    file = as_path(path)
    file = file / MAP if file.is_dir() else file
    store = MapStore(ServerSettings(), start=file)
    result = store.result()
    if not result.trajectories:
        raise StoreError(f"the map {file} is empty: no keyframe ever reached its server")
    if map_id is None:
        map_id = _largest(result.trajectories)
        if len(result.map_ids) > 1:
            LOG.warning(
                f"{file} holds maps {result.map_ids}, which share no frame; this is map {map_id}, "
                "and map_id chooses another"
            )
    elif map_id not in result.map_ids:
        raise StoreError(f"{file} has no map {map_id}; give one of {result.map_ids}")
    everyone, saved = result.trajectories, store.server.save()
    extrinsics = saved["runs.imu_from_camera"][trajectory_runs(saved)]
    rows = {name: i for i, name in enumerate(_names(everyone)) if everyone[i].map_id == map_id}
    return SavedMap(
        map_id,
        tuple(result.map_ids),
        all(everyone[row].metric for row in rows.values()),
        {name: everyone[row].frames for name, row in rows.items()},
        {name: everyone[row].keyframes for name, row in rows.items()},
        {name: extrinsics[row] for name, row in rows.items() if row < len(extrinsics)},
        result.points[result.point_map_ids == map_id],
        tuple(each for each in result.loops if each.map_id == map_id),
        tuple(each for each in result.merges if each.map_id == map_id),
    )


def _largest(runs: tuple[MappedTrajectory, ...]) -> int:
    poses: Counter[int] = Counter()
    for run in runs:
        poses[run.map_id] += len(run.frames)
    return poses.most_common(1)[0][0]


def _names(runs: tuple[MappedTrajectory, ...]) -> list[str]:
    names: list[str] = []
    for run in runs:
        numbered = (f"{run.agent}_{number}" for number in range(2, len(runs) + 2))
        names.append(next(name for name in (run.agent, *numbered) if name not in names))
    return names
