"""Remembers how near each two runs came to merging, to tell a user why their maps are apart."""

from flock_slam.model.results import NearMiss
from flock_slam.model.samples import NS_PER_S
from flock_slam.server.loop_closing.match import Miss
from flock_slam.server.map.atlas import Atlas

_BY_CHANCE = 8  # inliers that unrelated views can have
_ADVICE = "fly them past one place, facing about the same way"


class NearMisses:
    def __init__(self, atlas: Atlas) -> None:
        self._atlas = atlas
        self._nearest: dict[frozenset[int], tuple[tuple[int, int], Miss]] = {}  # by runs

    def note(self, miss: Miss, matches: int = 0) -> None:
        """One that has some verified `matches` behind it is nearer than any that has fewer."""
        runs = frozenset(self._atlas.keyframes.run[[miss.query, miss.candidate]].tolist())
        rank = matches, miss.inliers
        if miss.inliers > _BY_CHANCE and rank >= self._nearest.get(runs, (rank,))[0]:
            self._nearest[runs] = rank, miss

    def report(self) -> tuple[NearMiss, ...]:
        """The nearest miss of each map, each told once."""
        atlas, found = self._atlas, []
        ranked = sorted(self._nearest.values(), key=lambda each: each[0], reverse=True)
        ends = [sorted((miss.query, miss.candidate), key=self._map_of) for _, miss in ranked]
        maps = [set(map(self._map_of, each)) for each in ends]
        for map_id in atlas.map_ids:
            own = [i for i, each in enumerate(maps) if map_id in each and len(each) == 2]
            if own:
                (a, b), lack = ends[own[0]], ranked[own[0]][1].lack
                found.append(NearMiss(*self._when(a), *self._when(b), lack))
            elif map_id != atlas.map_ids[0]:
                first, name = atlas.runs[0].agent, atlas.runs[map_id].agent
                lack = f"no view of {name} looks like one of another map; {_ADVICE}"
                found.append(NearMiss(first, None, name, None, lack))
        return tuple(dict.fromkeys(found))

    def _map_of(self, keyframe: int) -> int:
        return self._atlas.run_of(keyframe).map_id

    def _when(self, keyframe: int) -> tuple[str, float]:
        run, stamps_ns = self._atlas.run_of(keyframe).first, self._atlas.keyframes.stamp_ns
        return run.agent, float(stamps_ns[keyframe] - stamps_ns[run.keyframes[0]]) / NS_PER_S
