"""Keeps every released module and public name at its old path. Nothing of ours goes by these.

A row of `ALIASES` has one of five forms. A name's row is filed under its module's present path.

    "old.module": "new.module"
    "module:old_name": "new_name"
    "module:old_name": "other.module:name"
    "module:Class.old_member": "new_member"     # also as a keyword of a dataclass
    "module:function(old_keyword)": "new_keyword"     # or Class.method(old_keyword)
"""

import sys
from functools import wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_PREFIX = "flock_slam."

ALIASES = {
    "agent.corners": "frontend.corners",
    "agent.describer": "frontend.describer",
    "agent.filter": "agent.msckf.filter",
    "agent.filter_state": "agent.msckf.state",
    "agent.initialiser": "agent.msckf.initialiser",
    "agent.klt": "frontend.klt",
    "agent.monocular": "agent.visual",
    "agent.monocular.odometry": "agent.visual.odometry",
    "agent.monocular.start": "agent.visual.start",
    "agent.monocular.warm_up": "agent.visual.warm_up",
    "agent.monocular.window": "agent.visual.window",
    "agent.noise_meter": "agent.msckf.noise_meter",
    "agent.orb": "frontend.orb",
    "agent.outbox": "agent.link.outbox",
    "agent.range_link": "agent.link.ranges",
    "agent.reprojection": "agent.msckf.reprojection",
    "agent.tracker": "frontend.tracker",
    "agent.vio": "agent.msckf.odometry",
    "agent.watchdog": "agent.msckf.watchdog",
    "geometry.resection": "geometry.pnp",
    "pair.stereo.sightings": "pair.stereo.observations",
    "ranging.certainty": "ranging.observability",
    "recordings.agreement": "recordings.validation.agreement",
    "recordings.bag_files": "recordings.formats.bag_files",
    "recordings.bag_writer": "recordings.formats.bag_writer",
    "recordings.bags": "recordings.formats.bags",
    "recordings.calibration_values": "recordings.calibration.values",
    "recordings.depth.vetting": "recordings.depth.validation",
    "recordings.dialects": "recordings.calibration.dialects",
    "recordings.euroc": "recordings.formats.euroc",
    "recordings.images": "recordings.formats.images",
    "recordings.imu_faults": "recordings.validation.imu_faults",
    "recordings.kitti": "recordings.formats.kitti",
    "recordings.ply": "recordings.formats.ply",
    "recordings.pyfg": "recordings.formats.pyfg",
    "recordings.ranges": "recordings.formats.ranges",
    "recordings.survey": "recordings.validation.survey",
    "recordings.topics": "recordings.formats.topics",
    "recordings.turns": "recordings.validation.turns",
    "recordings.vetting": "recordings.validation.checks",
    "recordings.vocabulary": "recordings.formats.vocabulary",
    "replay.colmap": "runtime.colmap",
    "replay.destination": "runtime.destination",
    "replay.exporting": "runtime.exporting",
    "replay.flyer": "replay.agent_driver",
    "replay.ground": "replay.server_driver",
    "replay.meshing": "runtime.meshing",
    "replay.on_board": "runtime.on_board",
    "replay.outputs": "runtime.outputs",
    "replay.relative_outputs": "runtime.relative_outputs",
    "replay.retrieval": "runtime.retrieval",
    "replay.runs": "runtime.runs",
    "replay.stereo_outputs": "runtime.stereo_outputs",
    "replay.worker": "runtime.worker",
    "ros.agent_health": "ros.agent.health",
    "ros.agent_link": "ros.agent.link",
    "ros.agent_node": "ros.agent.node",
    "ros.agent_ranges": "ros.agent.ranges",
    "ros.agent_topics": "ros.agent.topics",
    "ros.body": "ros.common.body",
    "ros.conversions": "ros.common.conversions",
    "ros.depth_feed": "ros.mesher.depth_feed",
    "ros.diagnostics": "ros.common.diagnostics",
    "ros.flight": "ros.agent.flight",
    "ros.inputs": "ros.common.inputs",
    "ros.link": "ros.common.link",
    "ros.loop": "ros.common.loop",
    "ros.map_topics": "ros.server.topics",
    "ros.mesh_markers": "ros.mesher.markers",
    "ros.mesher_node": "ros.mesher.node",
    "ros.mesher_options": "ros.mesher.options",
    "ros.optimising": "ros.server.optimising",
    "ros.outlet": "ros.common.outlet",
    "ros.relative_node": "ros.relative.node",
    "ros.relative_options": "ros.relative.options",
    "ros.server_node": "ros.server.node",
    "ros.stereo_node": "ros.stereo.node",
    "ros.stereo_options": "ros.stereo.options",
    "ros.stereo_topics": "ros.stereo.topics",
    "ros.transport": "ros.common.transport",
    "server.association": "server.mapping.association",
    "server.atlas": "server.map.atlas",
    "server.culling": "server.mapping.culling",
    "server.evidence": "server.loop_closing.validation",
    "server.fusion": "server.loop_closing.loop_closer",
    "server.global_ba": "server.backend.global_ba",
    "server.graph": "server.map.observations",
    "server.imu_log": "server.map.imu_log",
    "server.lens": "server.map.intrinsics",
    "server.local_ba": "server.mapping.local_ba",
    "server.pinning": "server.backend.pinning",
    "server.places": "server.loop_closing.place_recognition",
    "server.points": "server.map.points",
    "server.pose_graph": "server.backend.pose_graph",
    "server.problem": "server.backend.problem",
    "server.range_adjustment": "server.ranges.factors",
    "server.range_maps": "server.ranges.maps",
    "server.ranging": "server.ranges.source",
    "server.run": "server.map.run",
    "server.saving": "server.map.saving",
    "server.schedule": "server.backend.schedule",
    "server.snapshots": "server.backend.snapshots",
    "server.splitting": "server.map.splitting",
    "server.table": "server.map.table",
    "server.trajectories": "server.map.trajectories",
    "server.vibration": "server.backend.vibration",
    "server.word_index": "server.loop_closing.bag_of_words",
    "store.keeper": "store.map_store",
    "agent.local_map:LocalMap.words": "descriptors",
    "agent.visual.odometry:MonocularOdometry": "VisualOdometry",
    "dense.planes:likely_mount": "likely_extrinsics",
    "geometry.matching:words_of": "packed",
    "geometry.pnp:pose_consensus": "pnp_ransac",
    "geometry.pnp:upright_consensus": "upright_pnp_ransac",
    "pair.relative.state:Sightings": "Observations",
    "pair.stereo.cost:Share.pull": "neg_gradient",
    "pair.stereo.inertial:Link": "ImuFactor",
    "pair.stereo.inertial:SIZE": "STATE_SIZE",
    "pair.stereo.window:Window.words": "descriptors",
    "recordings.calibration.values:camera_from_info": (
        "recordings.calibration.cameras:camera_from_info"
    ),
    "recordings.calibration.values:lens_of_ros": "recordings.calibration.cameras:lens_of_ros",
    "recordings.formats.bag_files:is_bag": "recordings.formats.bag_storage:is_bag",
    "recordings.formats.bags:read_stamped": "recordings.formats.bag_images:read_stamped",
    "recordings.formats.euroc:read_image": "recordings.formats.image_files:read_image",
    "ranging.observability:Certainty.doubt": "warning",
    "recordings.validation.agreement:Agreement.misfit": "residual",
    "recordings.validation.checks:vetted": "validated",
    "replay.agent_driver:Flyer": "AgentDriver",
    "replay.server_driver:Ground": "ServerDriver",
    "replay.server_driver:ServerDriver.keeper": "store",
    "replay.server_driver:solution_of": "runtime.solutions:solution_of",
    "ros.player:Playback": "ros.player.node:Playback",
    "ros.player:Player": "ros.player.node:Player",
    "ros.player:run_player": "ros.player.node:run_player",
    "server.backend.global_ba:preintegrated": "server.backend.motion_graph:preintegrated",
    "server.backend.problem:Problem.sightings": "observations",
    "server.backend.problem:Sightings": "Observations",
    "server.loop_closing.bag_of_words:WordIndex": "BagOfWordsIndex",
    "server.loop_closing.loop_closer:join": "server.loop_closing.merging:join",
    "server.loop_closing.validation:drift_explains": "server.loop_closing.drift:drift_explains",
    "server.loop_closing.loop_closer:Fusion": "LoopCloser",
    "server.loop_closing.merging:join(in_keeper)": "in_survivor",
    "server.loop_closing.merging:join(keeper)": "survivor",
    "server.loop_closing.match:Match.doubt": "mismatch",
    "server.map.atlas:Atlas.seers": "observers",
    "server.map.atlas:Atlas.set_lens": "set_intrinsics",
    "server.map.columns:FeatureTable.words": "descriptors",
    "server.map.columns:PointTable.sightings": "observations",
    "server.map.intrinsics:IntrinsicsCorrection.bent": "uncorrected",
    "server.map.intrinsics:IntrinsicsCorrection.straightened": "corrected",
    "server.map.intrinsics:Lens": "IntrinsicsCorrection",
    "server.map.intrinsics:lens_sigmas": "correction_sigmas",
    "server.map.observations:Graph.sightings": "observations",
    "server.map.observations:Graph.words": "descriptors",
    "server.map.observations:sightings_of": "observations_of",
    "server.mapping.local_ba:MotionFactor.misfit": "residual",
    "server.mapping:insert": "server.mapping.insertion:insert",
    "store.map_store:Keeper": "MapStore",
}


def install() -> None:
    """Make the old paths importable. No module is loaded until it is asked for."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Any, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX):
            return None
        short = name.removeprefix(_PREFIX)
        if short in ALIASES:
            is_package = any(old.startswith(f"{short}.") for old in ALIASES)
            loader: Any = _Moved(_PREFIX + ALIASES[short])
            return ModuleSpec(name, loader, is_package=is_package)
        rows = {k.split(":")[1]: new for k, new in ALIASES.items() if k.startswith(f"{short}:")}
        if rows and (spec := PathFinder.find_spec(name, path, target)):
            loader = _WithOldNames(spec.loader, rows)
            spec.loader = loader
            return spec
        return None


class _Moved:
    """Loads an old path as the very module that lives at the new one."""

    def __init__(self, new_path: str) -> None:
        self._new_path = new_path

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._new_path)


class _WithOldNames:
    """Loads a module as `loader` does, and adds its former names."""

    def __init__(self, loader: Any, rows: dict[str, str]) -> None:
        self._loader, self._rows = loader, rows

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        moved = {old: new for old, new in self._rows.items() if ":" in new}
        for old, new in self._rows.items():
            path, _, keyword = old.rstrip(")").partition("(")
            owner, _, member = path.rpartition(".")
            if keyword:
                _alias_keyword(getattr(module, owner) if owner else module, member, keyword, new)
            elif owner:
                _alias_member(getattr(module, owner), member, new)
            elif old not in moved:
                setattr(module, old, getattr(module, new))

        def find_moved(name: str) -> Any:
            if name not in moved:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            path, new = moved[name].split(":")
            return getattr(import_module(_PREFIX + path), new)

        if moved:  # on demand, for the new home may import this module
            vars(module)["__getattr__"] = find_moved


def _alias_member(owner: Any, old: str, new: str) -> None:
    if callable(getattr(owner, new, None)):
        setattr(owner, old, vars(owner)[new])
        return
    setattr(owner, old, property(lambda x: getattr(x, new), lambda x, to: setattr(x, new, to)))
    if new in getattr(owner, "__dataclass_fields__", ()):
        _alias_keyword(owner, "__init__", old, new)


def _alias_keyword(owner: Any, name: str, old: str, new: str) -> None:
    function = getattr(owner, name)

    @wraps(function)
    def with_old_keyword(*arguments: Any, **keywords: Any) -> Any:
        if old in keywords:
            keywords[new] = keywords.pop(old)
        return function(*arguments, **keywords)

    vars(with_old_keyword)["old_keywords"] = {**getattr(function, "old_keywords", {}), old: new}
    setattr(owner, name, with_old_keyword)
