"""Distances between named radios, and where those radios are.

A *tag* rides on an agent and an *anchor* stands still. All stamps are on one clock.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from flock_slam.geometry.arrays import Array


@dataclass(frozen=True)
class Ranges:
    """N distances, each from the radio `tags[i]` to the radio `others[i]`; both are str arrays.

    `sigmas` are standard deviations in metres, or 0 where the radio gives none.
    """

    stamps_ns: Array
    tags: Array
    others: Array
    metres: Array
    sigmas: Array

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def __getitem__(self, which: slice | Array) -> "Ranges":
        return Ranges(*(getattr(self, each.name)[which] for each in fields(self)))

    @property
    def names(self) -> list[str]:
        return sorted({*self.tags.tolist(), *self.others.tolist()})

    @staticmethod
    def between(
        tag: str, other: str, stamps_ns: Array, metres: Array, sigma_m: float = 0.0
    ) -> "Ranges":
        """The ranges of one pair of radios."""
        count = len(stamps_ns)
        return Ranges(
            np.asarray(stamps_ns, np.int64),
            np.full(count, tag),
            np.full(count, other),
            np.asarray(metres, np.float64),
            np.full(count, float(sigma_m)),
        )

    @staticmethod
    def join(parts: Sequence["Ranges"]) -> "Ranges":
        """All of the parts, in order of time; no parts give no ranges."""
        parts = [Ranges.between("", "", np.empty(0), np.empty(0)), *parts]
        columns = ([getattr(part, each.name) for part in parts] for each in fields(Ranges))
        joined = Ranges(*map(np.concatenate, columns))
        return joined[np.argsort(joined.stamps_ns, kind="stable")]


@dataclass(frozen=True)
class Tag:
    """A radio on `agent`, at `lever_m` (3,) in the frame whose pose that agent reports."""

    agent: str
    lever_m: Array = field(default_factory=lambda: np.zeros(3))


@dataclass(frozen=True)
class Radios:
    """What an anchors file says. An anchor's position (3,) is None if it is to be estimated.

    The radios are known to read `offset_m + per_metre * distance` too long.
    """

    anchors: Mapping[str, Array | None] = field(default_factory=dict)
    tags: Mapping[str, Tag] = field(default_factory=dict)
    offset_m: float = 0.0
    per_metre: float = 0.0

    def tags_of(self, agents: Iterable[str]) -> dict[str, Tag]:
        """The tags on `agents`. Each also has one of its own name, by default at its origin."""
        own = {name: Tag(name) for name in agents}
        listed = {name: tag for name, tag in self.tags.items() if tag.agent in own}
        return {name: tag for name, tag in own.items() if name not in self.anchors} | listed


@dataclass(frozen=True)
class LinkFit:
    """The ranges of one pair of radios after a fusion.

    `errors_m` are by how much each reads longer than the paths and the bias explain.
    """

    names: tuple[str, str]
    stamps_ns: Array
    metres: Array
    errors_m: Array
    outliers: Array
    bias_m: float


@dataclass(frozen=True)
class RangeResult:
    """`anchors` give a map's id and a position (3,) in it. `doubts` are lines for a user."""

    links: tuple[LinkFit, ...]
    anchors: Mapping[str, tuple[int, Array]]
    doubts: tuple[str, ...]
