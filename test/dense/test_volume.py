from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from depth_scenes import (
    BALL,
    BALL_RGB,
    CAMERA,
    RADIUS,
    WALL_RGB,
    WALL_Z,
    errors_m,
    pose,
    sweep,
    view,
)

from flock_slam.dense.bricks import keys_of, places_of
from flock_slam.dense.measurement import Measurer
from flock_slam.dense.subvolumes import SubVolumes, merge
from flock_slam.dense.surface import Surface, finished_mesh
from flock_slam.dense.volume import Volume
from flock_slam.geometry.lie import inverse
from flock_slam.model.depth import ColourView, DenseSettings, DepthCamera, DepthFrame
from flock_slam.model.errors import FlockError
from flock_slam.model.samples import NS_PER_S, Trajectory

SETTINGS = DenseSettings(voxel_m=0.015)


def measured(T, settings=SETTINGS, stamp_ns=0, camera=CAMERA, ball=True):
    depth, colour = view(T, camera, ball)
    frame = DepthFrame(stamp_ns, depth, ColourView(colour))
    return Measurer(DepthCamera(camera), settings).measure(frame)


def fused(poses, settings=SETTINGS, spread=map, **scene):
    surface = Surface(Volume(settings, spread))
    for T in poses:
        surface.volume.integrate(measured(T, settings, **scene), T)
    surface.update()
    return surface


def wall_layers(mesh):
    """The wall's area within a square that all views cover, over the square's own."""
    middles = mesh.vertices[mesh.triangles].mean(axis=1)
    return mesh.areas_m2[(np.abs(middles[:, :2]) < 0.3).all(axis=1)].sum() / 0.6**2


def assert_same(a, b):
    for name in ("vertices", "normals", "colours", "triangles"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


@pytest.mark.parametrize("distortion", [(), (-0.2, 0.03, 0.001, 0.0)])
def test_the_mesh_has_the_scenes_shape_normals_and_colours(distortion):
    mesh = finished_mesh(fused(sweep(), camera=replace(CAMERA, distortion=distortion)))
    assert errors_m(mesh.vertices).mean() < 0.001
    front = mesh.vertices[:, 2] < BALL[2] - RADIUS / 2
    wall = np.abs(mesh.vertices[:, 2] - WALL_Z) < 0.01
    assert front.sum() > 300 and wall.sum() > 5000
    outward = (mesh.vertices[front] - BALL) / RADIUS
    assert (mesh.normals[front] * outward).sum(axis=1).mean() > 0.99
    assert np.abs(mesh.colours[front].mean(axis=0) - BALL_RGB).max() < 3
    assert np.abs(mesh.colours[wall].mean(axis=0) - WALL_RGB).max() < 3
    a, b, c = np.swapaxes(mesh.vertices[mesh.triangles], 0, 1)
    assert ((np.cross(b - a, c - a) * mesh.normals[mesh.triangles[:, 0]]).sum(1) >= 0).mean() > 0.99


def test_any_field_gives_a_closed_and_oriented_surface():
    """Noise has all 256 patterns of corners, and crosses the borders of bricks."""
    volume, field = Volume(SETTINGS), np.ones((24, 24, 24))
    field[1:-1, 1:-1, 1:-1] = np.random.default_rng(0).uniform(-1, 1, (22, 22, 22))
    for index in product(range(3), repeat=3):
        key, (x, y, z) = keys_of(0, np.array([index]) - 1), 8 * np.array(index)
        slot = volume.bricks.claim(key)
        volume.bricks.distances[slot] = 0.01 * field[z : z + 8, y : y + 8, x : x + 8].ravel()
        volume.bricks.weights[slot] = 1.0
        volume.note_changes(key)
    surface = Surface(volume)
    surface.update()
    triangles = surface.mesh().triangles
    edges = list(zip(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel(), strict=True))
    assert len(set(edges)) == len(edges) > 50_000
    assert set(edges) == {(b, a) for a, b in edges}


def test_far_and_near_views_use_different_scales_and_give_one_surface():
    surface = fused([pose(z=-3.0), pose(0.1, z=-1.0), pose(-0.25, z=1.0)], ball=False)
    assert set(places_of(np.array(list(surface.patches)))[0]) == {0, 1, 2}
    mesh = surface.mesh()
    assert errors_m(mesh.vertices).max() < 0.002
    assert wall_layers(mesh) == pytest.approx(1.0, abs=0.07)


def test_meshing_step_by_step_equals_meshing_once_and_leaves_the_rest_alone():
    settings = SETTINGS.model_copy(update={"horizon_s": 2.5})
    poses = [pose(z=-1.0), *sweep(2), pose(0.5, z=-2.5), pose(0.9, z=1.0)]
    stepwise, once = Surface(Volume(settings)), Surface(Volume(settings))
    for second, T in enumerate(poses):
        for surface in (stepwise, once):
            surface.volume.integrate(measured(T, stamp_ns=second * NS_PER_S), T)
        stepwise.update()
    once.update()
    assert_same(stepwise.mesh(), once.mesh())
    stepwise.volume.integrate(measured(poses[-1], stamp_ns=4 * NS_PER_S), poses[-1])
    assert 0 < len(stepwise.update()) < len(stepwise.volume.bricks) / 3


def test_threads_change_nothing():
    settings = DenseSettings(voxel_m=0.01)
    with ThreadPoolExecutor(3) as pool:
        assert_same(fused(sweep(3), settings, pool.map).mesh(), fused(sweep(3), settings).mesh())


def test_zero_nan_and_out_of_range_depth_is_skipped():
    depth = view(pose(), ball=False)[0]
    for band, value in enumerate((0.0, np.nan, np.inf, -1.0, 0.01, 9.0)):
        depth[:, 10 * band : 10 * band + 10] = value
    volume = Volume(SETTINGS)
    volume.integrate(Measurer(DepthCamera(CAMERA), SETTINGS).measure(DepthFrame(0, depth)), pose())
    surface = Surface(volume)
    surface.update()
    vertices = surface.mesh().vertices
    assert np.abs(vertices[:, 2] - WALL_Z).max() < 1e-4
    assert CAMERA.project(vertices)[:, 0].min() == pytest.approx(60, abs=2)


@pytest.mark.parametrize("told", [True, False])
def test_noisy_images_count_for_less(told):
    means_m = []
    for weighted in (False, True):
        settings = SETTINGS.model_copy(update={"noise_weighting": weighted})
        volume, rng = Volume(settings), np.random.default_rng(0)
        for sigma_m in (0.003, 0.015, 0.015, 0.015):
            noise = np.full((120, 160), sigma_m, np.float32)
            frame = DepthFrame(0, rng.normal(WALL_Z, noise), None, noise if told else None)
            volume.integrate(Measurer(DepthCamera(CAMERA), settings).measure(frame), pose())
        means_m.append(errors_m(finished_mesh(Surface(volume)).vertices).mean())
    assert means_m[1] < 0.5 * means_m[0]


def test_the_horizon_keeps_memory_flat_and_only_the_recent_surface():
    surface, held = Surface(Volume(DenseSettings(voxel_m=0.03, horizon_s=3.0))), []
    wall = measured(pose(), ball=False)
    for second in range(100):
        surface.volume.integrate(replace(wall, stamp_ns=second * NS_PER_S), pose(0.5 * second))
        held.append(surface.volume.bricks.nbytes)
    assert held[-1] == held[9]
    x = finished_mesh(surface).vertices[:, 0]
    assert x.min() == pytest.approx(48.0 - 0.97, abs=0.25) and x.max() > 50.3


def test_a_far_origin_costs_no_accuracy_and_a_wild_pose_is_named():
    far, volume = pose(465_000.0, 5_247_000.0, 400.0), Volume(SETTINGS)
    volume.integrate(measured(pose()), far)
    assert errors_m(finished_mesh(Surface(volume)).vertices - far[:3, 3]).mean() < 0.001
    with pytest.raises(FlockError, match="give poses in metres"):
        volume.integrate(measured(pose()), pose())


def test_the_nearest_surface_is_where_geometry_puts_it():
    assert Surface(Volume(SETTINGS)).nearest(np.zeros(3)) is None
    surface = fused(sweep())
    for point in ([0.1, 0.0, 0.5], [0.0, 0.1, 0.8], [0.1, 0.0, 0.91]):
        contact, outward = surface.nearest(np.array(point)), point - BALL
        assert contact.distance_m == pytest.approx(errors_m(np.array([point]))[0], abs=0.002)
        assert contact.normal @ outward / np.linalg.norm(outward) > 0.99
    contact = surface.nearest(np.array([-0.503, 0.307, WALL_Z - 0.004]))
    np.testing.assert_allclose(contact.point, [-0.503, 0.307, WALL_Z], atol=0.001)
    np.testing.assert_allclose(contact.normal, [0, 0, -1], atol=0.03)


def test_sub_volumes_follow_their_keyframes_into_one_wall():
    """Each agent has an odometry frame of its own, and the map is 1.5 cm wrong for the second."""
    volume, stamps_ns = Volume(SETTINGS), np.arange(6) * NS_PER_S // 2
    for T_odom_world, error_m in ((pose(3, 1, 0, (0, 0, 1)), 0), (pose(turn=(1, 2, 0)), 0.015)):
        run, parts = SubVolumes(SETTINGS), []
        for stamp_ns, T in zip(stamps_ns.tolist(), sweep(6), strict=True):
            run.integrate(measured(T, ball=False), T_odom_world @ T)
            parts.append(run.add_keyframe(stamp_ns, T_odom_world @ T))
        parts = [part for part in (*parts, run.finish()) if part]
        assert len(parts) == 2
        for part in parts:
            T_map_odom = part.place(Trajectory(stamps_ns, pose(z=error_m) @ np.array(sweep(6))))
            np.testing.assert_allclose(T_map_odom, pose(z=error_m) @ inverse(T_odom_world), 0, 1e-9)
            merge(volume, part, T_map_odom)
    mesh = finished_mesh(Surface(volume))
    assert wall_layers(mesh) == pytest.approx(1.0, abs=0.05)
    assert np.median(mesh.vertices[:, 2]) == pytest.approx(WALL_Z + 0.0075, abs=0.002)
    assert np.abs(mesh.colours.mean(axis=0) - WALL_RGB).max() < 2
