"""Trials as Markdown tables."""

from collections.abc import Iterable, Sequence

from cases import PUBLISHED
from trials import OutsideTrial, Trial

from flock_slam.report.scores import Ate

_DIVERGED_M = 1.0  # no working estimator is this far off indoors


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Nothing if there are no rows."""
    lines = [" | ".join(map(str, row)) for row in rows]
    head = [" | ".join(header), " | ".join(["---", *["---:"] * (len(header) - 1)])]
    return (
        f"{title}\n\n" + "".join(f"| {line} |\n" for line in head + lines) + "\n" if lines else ""
    )


def diverged(error: Ate | None) -> bool:
    return error is not None and not error.ate_m < _DIVERGED_M


def accuracy(trials: Sequence[Trial]) -> str:
    header = ["Case", "Flown, s", "Frames with a pose", "Odometry", "Live", "Final"]
    header += ["Final, scale fitted", "Maps", "Loops", "Keyframes kept", "Culled"]
    rows = [
        [
            trial.case,
            _number(trial.total("duration_s"), 0),
            f"{trial.total('poses') / trial.total('frames'):.1%}",
            *(_metres(trial.errors.get(kind)) for kind in ("odometry", "live", "final")),
            _scaled(trial),
            *(trial.summary[key] for key in ("maps", "loops", "keyframes", "culled")),
        ]
        for trial in trials
    ]
    return table("Accuracy, as ATE in metres:", header, rows)


def cost(trials: Sequence[Trial]) -> str:
    header = ["Case", "Agent, ms a frame", "Yardstick, ms", "Agent ÷ yardstick"]
    header += ["Server and the rest, CPU s", "Wall, s", "Memory, MB", "Up, kB/s", "Down, kB/s"]
    rows = [
        [
            trial.case,
            *_speed(1000 * trial.agents_cpu_s / trial.total("frames"), trial.yardstick_ms),
            _number(trial.cost.cpu_s - trial.agents_cpu_s, 0),
            _number(trial.cost.wall_s, 0),
            _number(trial.cost.memory_mb, 0),
            *(
                _number(trial.total(key) / trial.total("duration_s") / 1000, 1)
                for key in ("bytes_up", "bytes_down")
            ),
        ]
        for trial in trials
    ]
    return table("CPU, memory, and the traffic of an agent:", header, rows)


def outside(trials: Sequence[OutsideTrial]) -> str:
    header = ["Case", "System", "Frames with a pose", "ATE, m", "CPU, ms a frame"]
    header += ["Yardstick, ms", "CPU ÷ yardstick", "Memory, MB"]
    rows = [
        [
            trial.case,
            trial.system,
            "-" if trial.poses is None else f"{trial.poses / trial.frames:.1%}",
            _metres(trial.error),
            *_speed(1000 * trial.cost.cpu_s / trial.frames, trial.yardstick_ms),
            _number(trial.cost.memory_mb, 0),
        ]
        for trial in trials
    ]
    return table("Outside commands, in the same run:", header, rows)


def published(trials: Sequence[Trial]) -> str:
    header = ["Team", "flock_slam", "flock_slam, scale fitted", *PUBLISHED]
    rows = [
        [
            trial.case,
            _metres(trial.errors.get("final")),
            _scaled(trial),
            *(_number(figures.get(trial.case), 3) for figures in PUBLISHED.values()),
        ]
        for trial in trials
        if any(trial.case in figures for figures in PUBLISHED.values())
    ]
    return table("Joint-map ATE in metres, beside Table 1 of the COVINS paper:", header, rows)


def _speed(ms: float, yardstick_ms: float | None) -> list[str]:
    ratio = ms / yardstick_ms if yardstick_ms else None
    return [_number(ms, 1), _number(yardstick_ms, 1), _number(ratio, 2)]


def _scaled(trial: Trial) -> str:
    return _number(trial.errors["final"].ate_scaled_m if "final" in trial.errors else None, 3)


def _metres(error: Ate | None) -> str:
    return _number(error.ate_m if error else None, 3) + " (diverged)" * diverged(error)


def _number(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:.{decimals}f}"
