"""Loop validation: whether matches agree with each other, and are enough to act on."""

from collections.abc import Iterable

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import angle_of, apply
from flock_slam.geometry.similarity import inverse_similarity, rigid, scale_of
from flock_slam.model.settings import ServerSettings
from flock_slam.server.loop_closing.drift import CAMERA_ONLY_DRIFT
from flock_slam.server.loop_closing.match import Match
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.run import Run

_MAX_TURN_RAD = 0.06  # between two matches that agree
_MAX_SHIFT_M = 0.25
_DRIFT_SHARE = 0.05  # of the distance between them
_MAX_SCALE_GAP = 0.15
_VAGUE_M = 0.2  # the sigma of the position that all matches give together
_SIGMAS = 2.0  # of the matches' own uncertainty, on top of those
_CERTAIN_POINTS = 100  # at the default settings, two matches with this many need no third
# The mismatch of a clean match, by ORB and by images. Along real flights, true matches average up
# to 0.04 and 0.005; the simulator's look-alikes average 0.17 and 0.1.
_ORB_MISMATCH, _IMAGE_MISMATCH = 0.08, 0.025
_CLEAN_SHARE = 0.8  # of the matches of images, to act at once
# Seen in part, a look-alike is clean too. This many points cover most of two images, and it takes
# several times as many from matches that each cover less.
_WHOLE_VIEW, _WHOLE_VIEWS = 200, 4
_PARTIAL_VIEWS = 8
_SURROUNDED_EXTENT = 1.3  # what differs is wider than what is the same, as around a look-alike
_MIN_AUDITED = 30  # points that should be seen again, for their absence to tell anything
# A place that has changed is told from a look-alike by what differs being the lesser part: in
# its share of the points, and in its extent beside that of what is the same.
_MAX_CHANGED_SHARE, _MAX_CHANGED_EXTENT = 0.25, 0.6
_DEFAULTS = ServerSettings()


def both_poses(atlas: Atlas, match: Match, map_id: int) -> tuple[Array, Array]:
    """The query's frame as `map_id`'s side of a match has it, then as the other side does.

    Within one map, the first is the side of the run that began earlier, or the older keyframe.
    """
    ours, theirs = atlas.run_of(match.query), atlas.run_of(match.candidate)
    found, own = atlas.frames(match.candidate) @ match.T_candidate_query, atlas.frames(match.query)
    older = (theirs.first.index, match.candidate) < (ours.first.index, match.query)
    theirs_first = older if ours.map_id == theirs.map_id else theirs.map_id == map_id
    return (found, own) if theirs_first else (own, found)


def agree(atlas: Atlas, a: Match, b: Match) -> bool:
    """Whether two matches ask for the same move of the same map."""
    runs_a, runs_b = ({atlas.run_of(k).first for k in (m.query, m.candidate)} for m in (a, b))
    maps_a, maps_b = ({run.map_id for run in runs} for runs in (runs_a, runs_b))
    newer_a, newer_b = (atlas.run_of(max(m.query, m.candidate)).first for m in (a, b))
    if maps_a != maps_b or (len(maps_a) == 1 and newer_a is not newer_b and runs_a != runs_b):
        return False
    (to_a, from_a), (to_b, from_b) = (both_poses(atlas, m, min(maps_a)) for m in (a, b))
    step = inverse_similarity(from_a) @ from_b
    disagreement = inverse_similarity(to_b) @ to_a @ step
    turn, shift, scale = _SIGMAS * np.hypot(a.sigmas, b.sigmas)
    drift, apart = _laxity(runs_a | runs_b) * _DRIFT_SHARE, np.linalg.norm(step[:3, 3])
    return bool(
        angle_of(rigid(disagreement)) < _MAX_TURN_RAD + turn
        and np.linalg.norm(disagreement[:3, 3]) < _MAX_SHIFT_M + shift + drift * apart
        and abs(np.log(scale_of(disagreement))) < _MAX_SCALE_GAP + scale
    )


def _laxity(runs: Iterable[Run]) -> float:
    return 1.0 if all(run.metric_odometry for run in runs) else CAMERA_ONLY_DRIFT


def convincing(
    atlas: Atlas, group: list[Match], settings: ServerSettings, complete: bool = False
) -> bool:
    """Whether matches that agree are enough to act on. If `complete`, no more are expected."""
    return not lack_of(atlas, group, settings, complete)


def lack_of(atlas: Atlas, group: list[Match], settings: ServerSettings, complete: bool) -> str:
    """What keeps matches that agree from being acted on, in words for a user; empty if nothing."""
    if lack := _lack_of_matches(atlas, group, settings):
        return lack
    images = [match for match in group if match.image_inliers]
    audited = [match for match in images if _expected(match) >= _MIN_AUDITED]
    by_orb = [match for match in group if not match.image_inliers]
    if not complete and _is_vague(group):
        return "closer views have yet to tell exactly where"
    if _is_plain(atlas, by_orb, audited, settings):
        return ""
    if not complete:
        return "the rest of the view has yet to confirm it"
    # Images show what differs far better than a keyframe's few hundred features do.
    share, extent = _what_differs(atlas, audited or by_orb or images)
    tolerated = _ORB_MISMATCH if by_orb and not audited else _IMAGE_MISMATCH
    if share <= tolerated or (share < _MAX_CHANGED_SHARE and extent < _MAX_CHANGED_EXTENT):
        return ""
    return f"{share:.0%} of what both should see differs, as between two places that look alike"


def enough_to_localise(atlas: Atlas, group: list[Match], settings: ServerSettings) -> bool:
    """A visitor needs its pose soon and cannot harm the map, so many partial views serve it."""
    images = [match for match in group if match.image_inliers]
    audited = [match for match in images if _expected(match) >= _MIN_AUDITED]
    by_orb = [match for match in group if not match.image_inliers]
    return (
        len(images) >= _PARTIAL_VIEWS
        and all(match.mismatch <= _IMAGE_MISMATCH for match in images)
        and not _lack_of_matches(atlas, audited, settings)
        and not (by_orb and _what_differs(atlas, by_orb)[1] > _SURROUNDED_EXTENT)
    )


def _is_vague(group: list[Match]) -> bool:
    """Whether acting now would put an agent noticeably beside where it is."""
    information = sum(1.0 / max(match.sigmas[1], 1e-3) ** 2 for match in group)
    return len(group) < _PARTIAL_VIEWS and information < _VAGUE_M**-2


def _is_plain(
    atlas: Atlas, by_orb: list[Match], by_images: list[Match], settings: ServerSettings
) -> bool:
    """Whether so much has been compared, and so little differs, that there is no need to wait."""
    clean = [match for match in by_images if match.mismatch <= _IMAGE_MISMATCH]
    if len(clean) < _CLEAN_SHARE * len(by_images):
        return False
    compared = list(map(_expected, clean))
    if max(compared, default=0) >= _WHOLE_VIEW or sum(compared) >= _WHOLE_VIEWS * _WHOLE_VIEW:
        return True
    clean = [match for match in by_orb if match.mismatch <= _ORB_MISMATCH]
    return 2 * len(clean) > len(by_orb) and not _lack_of_matches(atlas, clean, settings)


def _lack_of_matches(atlas: Atlas, group: list[Match], settings: ServerSettings) -> str:
    at_default = (
        settings.merge_matches <= _DEFAULTS.merge_matches
        and settings.merge_spacing <= _DEFAULTS.merge_spacing
    )
    certain = [match for match in group if match.inliers >= _CERTAIN_POINTS]
    if at_default and _spaced(atlas, certain, 1) >= 2:
        return ""
    if (count := _spaced(atlas, group, settings.merge_spacing)) >= settings.merge_matches:
        return ""
    return (
        f"{count} keyframe(s) matched, and server.merge_matches asks for {settings.merge_matches}"
    )


def _spaced(atlas: Atlas, group: list[Match], spacing: int) -> int:
    """How many keyframes that far apart have a match, counting each match by its newer end.

    Where one keyframe has matched several, their older ends count, if those are more.
    """
    counts = []
    for end in (max, min):
        count, last = 0, dict[Run, int]()
        for keyframe in sorted({end(match.query, match.candidate) for match in group}):
            run = atlas.run_of(keyframe)
            sequence = int(np.searchsorted(run.keyframes, keyframe))
            if run not in last or sequence - last[run] >= spacing:
                count, last[run] = count + 1, sequence
        counts.append(count)
    return max(counts)


def _expected(match: Match) -> int:
    return len(match.confirmed) + len(match.contradicted)


def _what_differs(atlas: Atlas, group: list[Match]) -> tuple[float, float]:
    """Along both paths: the share of points contradicted, and their extent over the others'."""
    map_id = atlas.run_of(group[0].query).map_id
    frames = [both_poses(atlas, match, map_id)[0] for match in group]
    same, different = (
        np.concatenate([apply(S, getattr(m, part)) for S, m in zip(frames, group, strict=True)])
        for part in ("confirmed", "contradicted")
    )
    if not (len(same) and len(different)):
        return float(len(different) > 0), 0.0
    return len(different) / (len(same) + len(different)), _extent(different) / _extent(same)


def _extent(points: Array) -> float:
    """The radius about their middle that holds most of them."""
    return float(np.quantile(np.linalg.norm(points - np.median(points, 0), axis=1), 0.75)) + 1e-9
