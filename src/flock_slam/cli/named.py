"""Arguments of the form [NAME=]PATH."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from flock_slam.model.errors import SettingsError

_SWITCH = dict.fromkeys(("yes", "true", "on", "1"), True)
_SWITCH |= dict.fromkeys(("no", "false", "off", "0"), False)


def split_name(argument: str) -> tuple[str | None, Path]:
    """The name, if one is given, and the path. A path may itself contain `=`."""
    name, equals, rest = argument.partition("=")
    path = os.path.expanduser(rest)  # a shell leaves the ~ in NAME=~/file alone
    if not equals or os.path.exists(argument) or (os.sep in name and not os.path.exists(path)):
        name_given, path = None, argument
    else:
        name_given = name
    if not path:
        raise SettingsError(f"{argument!r} names no file; give PATH or NAME=PATH")
    return name_given, Path(path)


def by_agent(
    option: str, arguments: Sequence[str], agents: Sequence[str]
) -> tuple[dict[str, list[Path]], list[Path]]:
    """The paths given for each of `agents`, and those given with no name."""
    named: dict[str, list[Path]] = {name: [] for name in agents}
    unnamed: list[Path] = []
    for argument in arguments:
        name, path = split_name(argument)
        if name is not None and name not in named:
            raise SettingsError(
                f"{option} {argument}: there is no agent {name!r}; the agents are "
                + ", ".join(agents)
            )
        (unnamed if name is None else named[name]).append(path)
    return named, unnamed


def one_each(option: str, arguments: Sequence[str], agents: Sequence[str]) -> dict[str, Path]:
    """At most one path for each agent. Paths with no name go, in order, to all that are left."""
    named, unnamed = by_agent(option, arguments, agents)
    for name, paths in named.items():
        if len(paths) > 1:
            raise SettingsError(f"{option} is given {len(paths)} times for {name}; give it once")
    left = [name for name in agents if not named[name]]
    if unnamed and len(unnamed) != len(left):
        raise SettingsError(
            f"{option} {unnamed[0]}: say whose it is, as in {option} {agents[0]}={unnamed[0]}, "
            "or give one for each agent, in order"
        )
    chosen = {name: paths[0] for name, paths in named.items() if paths}
    return chosen | dict(zip(left, unnamed, strict=False))


def text_for_each(option: str, arguments: Sequence[str], agents: Sequence[str]) -> dict[str, str]:
    """Values of the form [NAME=]TEXT. One with no name is for every agent that has no other."""
    given: dict[str | None, str] = {}
    for argument in arguments:
        name, equals, text = argument.rpartition("=")
        if equals and name not in agents:
            raise SettingsError(
                f"{option} {argument}: there is no agent {name!r}; the agents are "
                + ", ".join(agents)
            )
        if not text or given.setdefault(name or None, text) != text:
            raise SettingsError(
                f"{option} {argument}: give one value for all, or NAME=VALUE for each"
            )
    return {name: text for name in agents if (text := given.get(name, given.get(None, "")))}


def count_for_each(option: str, arguments: Sequence[str], agents: Sequence[str]) -> dict[str, int]:
    """Values of the form [NAME=]N."""
    texts = text_for_each(option, arguments, agents)
    for text in texts.values():
        if not re.fullmatch(r"[1-9][0-9]{0,2}", text):
            raise SettingsError(f"{option} is {text!r}; give a count from 1 up, such as 2")
    return {name: int(text) for name, text in texts.items()}


def switch_for_each(
    option: str, arguments: Sequence[str], agents: Sequence[str]
) -> dict[str, bool]:
    """Values of the form [NAME=]yes or [NAME=]no."""
    texts = text_for_each(option, arguments, agents)
    for text in texts.values():
        if text.lower() not in _SWITCH:
            raise SettingsError(f"{option} is {text!r}; give yes or no, as in {agents[0]}=yes")
    return {name: _SWITCH[text.lower()] for name, text in texts.items()}


def one_for_each(option: str, arguments: Sequence[str], agents: Sequence[str]) -> dict[str, Path]:
    """As `one_each`, but a single path with no name serves every agent that has none."""
    named, unnamed = by_agent(option, arguments, agents)
    if len(unnamed) != 1:
        return one_each(option, arguments, agents)
    own = [each for each in arguments if split_name(each)[0] is not None]
    return dict.fromkeys(named, unnamed[0]) | one_each(option, own, agents)
