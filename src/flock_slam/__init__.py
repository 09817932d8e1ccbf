"""Collaborative visual-inertial SLAM. docs/python.md is the manual of these names.

Each is loaded when it is first used, so that importing the package costs nothing.
"""

from importlib import import_module

from flock_slam import aliases

__version__ = "0.1.0"

# __init__.pyi tells type checkers the same.
_HOMES = {
    "Agent": "agent.agent",
    "AgentOutput": "model.results",
    "Flight": "replay.run",
    "FlockError": "model.errors",
    "Frame": "model.samples",
    "ImuSamples": "model.samples",
    "Recording": "recordings.recording",
    "Rig": "model.rig",
    "SavedMap": "runtime.saved_map",
    "Server": "server.server",
    "Settings": "model.settings",
    "Trajectory": "model.samples",
    "decode_downlink": "model.link",
    "decode_uplink": "model.link",
    "encode": "model.wire",
    "open_map": "runtime.saved_map",
    "open_recording": "recordings.opening",
    "pin_threads": "threads",
    "read_rig": "recordings.calibration",
    "read_settings": "recordings.config",
    "run_team": "replay.run",
    "solve": "server.optimiser",
    "write_tum": "recordings.tum",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = found = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})


aliases.install()
