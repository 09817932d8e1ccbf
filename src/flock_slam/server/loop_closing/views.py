"""Keyframes' images as SIFT features, with depth from the run's neighbouring images.

An image is described when it is first asked for. Depths follow the map's present poses.
"""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from flock_slam.frontend.jpeg import decode_jpeg
from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import apply, inverse
from flock_slam.geometry.pnp import USUAL_DEPTH_M
from flock_slam.server.lockstep import Runner, in_turn
from flock_slam.server.loop_closing import sift
from flock_slam.server.loop_closing.transfer import Rays, transfer
from flock_slam.server.map.atlas import Atlas
from flock_slam.server.map.observations import NONE

_MOST_DESCRIBED = 300  # images whose descriptors stay in memory, at 190 kB each
_STRONGEST = 700
_PARTNER_REACH = 4  # images before and after, among which one on each side gives depth
_PARTNER_PARALLAX_RAD = (0.008, 0.04)  # the least that serves, and enough
_PARTNER_COSINE = 0.7  # between optical axes
_LINK = (0.89, 0.85)  # of a match along an epipolar line: least cosine, ratio test
_LEVEL_SINE = 0.5  # of the pitch of a camera that counts as level
_GATE = 3.0  # standard deviations
_UNKNOWN = 1.5  # the sigma of an inverse depth that nothing tells, as a share of the median
_BORROWED = (0.03, 0.12)  # a map point within this radius lends its depth, good to this share


@dataclass(eq=False)
class View:
    """`xy` is as the run's calibration gives it, with no correction."""

    keyframe: int
    xy: Array
    sigmas: Array
    strong: Array  # whether each feature serves for retrieval
    rows: Array  # of each feature among the keyframe's own, if it has been added to the map
    links: dict[int, tuple["View", Array]] = field(default_factory=dict)  # its row there, or NONE


class Views:
    """`with_ground`, a level camera's images also give the ground as it looks from above."""

    def __init__(self, atlas: Atlas, with_ground: bool = False, runner: Runner = in_turn) -> None:
        self._atlas, self.with_ground, self._runner = atlas, with_ground, runner
        self.described = 0
        self._views: dict[int, View] = {}
        self._descriptors: OrderedDict[int, Array] = OrderedDict()

    def __getitem__(self, keyframe: int) -> View:
        if keyframe not in self._views:
            self.descriptors(keyframe)
        return self._views[keyframe]

    def image(self, keyframe: int) -> Array:
        """Black if a map file holds one that cannot be decoded."""
        image = decode_jpeg(self._atlas.images[keyframe])
        return np.zeros((32, 32), np.uint8) if image is None else image

    def with_the_ground(self) -> "Views":
        """Views that are all described anew."""
        views = Views(self._atlas, True, self._runner)
        views.described = self.described
        return views

    def descriptors(self, keyframe: int) -> Array:
        self.describe([keyframe])
        return self._descriptors[keyframe]

    def describe(self, keyframes: Sequence[int]) -> None:
        """Have these ready, by describing them side by side."""
        new = [each for each in dict.fromkeys(keyframes) if each not in self._descriptors]
        found = self._runner([partial(self._describe, each) for each in new])
        for keyframe, parts in zip(new, found, strict=True):
            columns = zip(*(vars(each).values() for each in parts), strict=True)
            xy, sigmas, self._descriptors[keyframe] = map(np.concatenate, columns)
            ranks = np.concatenate([np.arange(len(each.xy)) for each in parts])
            rows, self.described = np.full(len(xy), NONE, np.int32), self.described + 1
            self._views.setdefault(keyframe, View(keyframe, xy, sigmas, ranks < _STRONGEST, rows))
        for keyframe in keyframes:
            self._descriptors.move_to_end(keyframe)
        while len(self._descriptors) > _MOST_DESCRIBED:
            self._descriptors.popitem(last=False)

    def partners(self, keyframe: int) -> list[int]:
        """The images that are to give its features their depths, and have not yet."""
        found = (
            self._partner(keyframe, side) for side in self.neighbours(keyframe, _PARTNER_REACH)
        )
        return [each for each in found if each is not None and each not in self[keyframe].links]

    def _describe(self, keyframe: int) -> list[sift.Sift]:
        run, image = self._atlas.run_of(keyframe), self.image(keyframe)
        camera, up_cam = run.rig.cameras[0].camera, up_in(self._atlas, keyframe)
        parts = [sift.describe(image, camera)]
        if self.with_ground and run.rig.has_imu and abs(up_cam[2]) < _LEVEL_SINE:
            parts.append(sift.describe_ground(image, camera, up_cam))
        return parts

    def forget_culled(self) -> None:
        for keyframe in self._views.keys() - self._atlas.images.keys():
            self._views.pop(keyframe).links.clear()
            self._descriptors.pop(keyframe, None)

    def neighbours(self, keyframe: int, count: int) -> tuple[list[int], list[int]]:
        """The run's nearest keyframes with images, before and after, nearest first."""
        own = [k for k in self._atlas.run_of(keyframe).keyframes if k in self._atlas.images]
        at = own.index(keyframe)
        return own[:at][::-1][:count], own[at + 1 :][:count]

    def rays(self, keyframe: int) -> Rays:
        """The image's features, each with the best depth to be had."""
        for partner in self.partners(keyframe):
            self._link(keyframe, partner)
        rays = borrow_depths(self._atlas, keyframe, self._bare(self[keyframe]))
        poses = self._atlas.keyframes.T_map_cam
        for other, rows in self[keyframe].links.values():
            linked = np.flatnonzero(rows != NONE)
            T_other_own = inverse(poses[other.keyframe]) @ poses[keyframe]
            found, sigmas = _depths(rays[linked], T_other_own, self._bare(other)[rows[linked]])
            better = (sigmas < rays.depth_sigmas[linked]) & (found > 0.5 * sigmas)
            rays.inverse_depths[linked[better]] = found[better]
            rays.depth_sigmas[linked[better]] = sigmas[better]
        return rays

    def _bare(self, view: View) -> Rays:
        xy = self._atlas.corrected(view.keyframe, view.xy)
        return rays_of(self._atlas, view.keyframe, xy, view.sigmas)

    def _partner(self, keyframe: int, others: list[int]) -> int | None:
        poses = self._atlas.keyframes.T_map_cam
        facing = poses[others, :3, 2] @ poses[keyframe, :3, 2] > _PARTNER_COSINE
        baselines = np.linalg.norm(poses[others, :3, 3] - poses[keyframe, :3, 3], axis=1)
        least, enough = _PARTNER_PARALLAX_RAD
        parallax = np.minimum(facing * baselines / scene_depth(self._atlas, keyframe), enough)
        return others[int(parallax.argmax())] if parallax.max(initial=0.0) > least else None

    def _link(self, keyframe: int, partner: int) -> None:
        ours, theirs, poses = self[keyframe], self[partner], self._atlas.keyframes.T_map_cam
        rays, T_partner_own = self._bare(ours), inverse(poses[partner]) @ poses[keyframe]
        expected, roots, _ = transfer(rays, T_partner_own, rays.sigmas)
        cosines = sift.similarities(self.descriptors(keyframe), self.descriptors(partner))
        rows = sift.guided_matches(cosines, expected, roots / _GATE, self._bare(theirs).xy, *_LINK)
        back = np.full(len(theirs.xy), NONE, np.int32)
        back[rows[rows != NONE]] = np.flatnonzero(rows != NONE)
        ours.links[partner], theirs.links[keyframe] = (theirs, rows), (ours, back)


def up_in(atlas: Atlas, keyframe: int) -> Array:
    """The direction in the camera that the agent took to be up."""
    mounted = atlas.run_of(keyframe).rig.cameras[0]
    return (atlas.keyframes.T_odom_imu[keyframe] @ mounted.T_imu_cam)[2, :3]


def scene_depth(atlas: Atlas, keyframe: int) -> float:
    """The median depth of its points, or the usual one if it has none."""
    depth = atlas.median_depth(keyframe)
    return depth if 0.0 < depth < np.inf else USUAL_DEPTH_M * float(atlas.keyframes.size[keyframe])


def rays_of(atlas: Atlas, keyframe: int, xy: Array, sigmas: Array) -> Rays:
    """Features of a keyframe, of whose depth only the scene's is known."""
    usual = np.full(len(xy), 1.0 / scene_depth(atlas, keyframe))
    return Rays(xy, sigmas, usual, _UNKNOWN * usual)


def mapped_depths_of(atlas: Atlas, keyframe: int) -> tuple[Array, Array]:
    """The coordinates (N, 2) and depths (N,) of the keyframe's map points."""
    features = atlas.features_of(keyframe)
    features = features[atlas.features.point[features] != NONE]
    points = atlas.points.position[atlas.features.point[features]]
    depths = apply(inverse(atlas.keyframes.T_map_cam[keyframe]), points)[:, 2]
    return atlas.features.xy[features[depths > 0]], depths[depths > 0]


def borrow_depths(atlas: Atlas, keyframe: int, rays: Rays) -> Rays:
    """Give each ray the depth of the keyframe's map point beside it. That serves in a hover."""
    xy, depths = mapped_depths_of(atlas, keyframe)
    if len(xy) and len(rays.xy):
        tree = cKDTree(xy)
        gaps, nearest = tree.query(rays.xy, distance_upper_bound=_BORROWED[0])
        near = np.isfinite(gaps)
        rays.inverse_depths[near] = 1.0 / depths[nearest[near]]
        rays.depth_sigmas[near] = _BORROWED[1] * rays.inverse_depths[near]
    return rays


def _depths(rays: Rays, T_b_a: Array, seen: Rays) -> tuple[Array, Array]:
    """Inverse depths and their sigmas, from where a second camera sees the same features.

    Two rays give both in closed form, which `geometry.triangulation` would iterate for.
    """
    turned, t = rays.directions @ T_b_a[:3, :3].T, T_b_a[:3, 3]
    along = t[:2] - seen.xy * t[2]
    lengths = np.maximum(np.hypot(*along.T), 1e-12)
    found = (along * (seen.xy * turned[:, 2:] - turned[:, :2])).sum(axis=1) / lengths**2
    return found, np.hypot(rays.sigmas, seen.sigmas * (turned[:, 2] + found * t[2])) / lengths
