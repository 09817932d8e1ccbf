"""A scenario as an SDF world, with nothing to download."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from flock_slam.gazebo import firefly
from flock_slam.gazebo.installation import mark
from flock_slam.gazebo.meshes import OBSTACLES, write_hall
from flock_slam.gazebo.scenario import GazeboScenario, VehiclePlan
from flock_slam.geometry.arrays import Array
from flock_slam.sim.world import build_world

WORLD_NAME, WORLD_FILE = "flock", "world.sdf"
STEP_NS = 2_000_000
GRAVITY_M_S2 = 9.8  # as in RotorS's worlds
_MARGIN_M = 0.3  # beyond world.clearance_m: the vehicle's own radius
_PATH_STEP_M = 0.05


def write_world(scenario: GazeboScenario, folder: Path, threads: int = 1) -> Path:
    """Write the world's file, with its meshes and textures beside it, and return its path."""
    missions, sensor = scenario.missions, scenario.sensor
    changes = {"floor_m": firefly.REST_HEIGHT_M}
    changes["clearance_m"] = scenario.world.clearance_m + _MARGIN_M
    paths = [_path(scenario, plan) for plan in missions.values()]
    hall = build_world(scenario.world.model_copy(update=changes), paths, scenario.seed, threads)
    visuals = "".join(map(_visual, write_hall(hall, folder)))
    models = [
        firefly.model(name, plan.start, scenario.rig, sensor.camera_hz, sensor.imu_hz)
        for name, plan in missions.items()
    ]
    text = _sdf(visuals, "".join(models), scenario)
    (folder / WORLD_FILE).write_text(text, encoding="ascii")
    return folder / WORLD_FILE


def _path(scenario: GazeboScenario, plan: VehiclePlan) -> Array:
    corners = [plan.T_world_start[:3, 3], *(each.position for each in scenario.route(plan))]
    return np.concatenate(
        [
            np.linspace(a, b, 2 + int(np.linalg.norm(b - a) / _PATH_STEP_M))
            for a, b in pairwise(corners)
        ]
    )


def _visual(name: str) -> str:
    # The textures hold the lighting. With no lamps and no shadows, software can render them.
    return f"""
        <visual name="{name}">
          <cast_shadows>false</cast_shadows>
          <geometry><mesh><uri>{name}.obj</uri></mesh></geometry>
          <material>
            <emissive>1 1 1 1</emissive>
            <pbr><metal><emissive_map>{name}.png</emissive_map></metal></pbr>
          </material>
        </visual>"""


def _sdf(visuals: str, models: str, scenario: GazeboScenario) -> str:
    return f"""<?xml version="1.0"?>
{mark(scenario.seed)}
<sdf version="1.9">
  <world name="{WORLD_NAME}">
    <physics name="default" type="ignored">
      <max_step_size>{STEP_NS / 1e9}</max_step_size>
      <real_time_factor>{scenario.real_time_factor}</real_time_factor>
    </physics>
    <gravity>0 0 {-GRAVITY_M_S2}</gravity>
    <plugin filename="gz-sim-physics-system" name="gz::sim::systems::Physics"/>
    <plugin filename="gz-sim-user-commands-system" name="gz::sim::systems::UserCommands"/>
    <plugin filename="gz-sim-scene-broadcaster-system" name="gz::sim::systems::SceneBroadcaster"/>
    <plugin filename="gz-sim-imu-system" name="gz::sim::systems::Imu"/>
    <plugin filename="gz-sim-sensors-system" name="gz::sim::systems::Sensors">
      <render_engine>ogre2</render_engine>
    </plugin>
    <scene>
      <ambient>1 1 1 1</ambient>
      <shadows>false</shadows>
      <grid>false</grid>
    </scene>
    <model name="the-hall">
      <static>true</static>
      <link name="hall">{visuals}
        <collision name="obstacles">
          <geometry><mesh><uri>{OBSTACLES}</uri></mesh></geometry>
        </collision>
        <collision name="floor">
          <geometry><plane><normal>0 0 1</normal><size>2000 2000</size></plane></geometry>
        </collision>
      </link>
    </model>{models}
  </world>
</sdf>
"""
