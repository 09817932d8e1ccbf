from xml.etree import ElementTree

import cv2
import numpy as np
import pytest
import yaml

from flock_slam.gazebo.live import write_live_files
from flock_slam.gazebo.meshes import write_hall
from flock_slam.gazebo.scenario import read_gazebo_scenario
from flock_slam.model.errors import SettingsError
from flock_slam.recordings.calibration import read_rig
from flock_slam.ros.gz_bridge.routes import read_routes
from flock_slam.shipped import shipped_folder
from flock_slam.sim.world import textured_world

ONE = "{start: [0, 0, 0], waypoints: [[1, 0, 1]]}"


@pytest.mark.parametrize(
    "text, message",
    [
        ("seed: 1", "give either vehicles or ring"),
        ("ring: {vehicle: 3}", "unknown key ring.vehicle; did you mean vehicles?"),
        ("ring: {vehicles: 0}", "ring.vehicles is '0'"),
        ("ring: {}\nsensor: {imu_hz: 200}", "100, 250 or 500"),
        ("ring: {}\nworld: {floor_m: 1}", "vehicles start on the floor"),
        ("vehicles: {a: {waypoints: [[1, 0, 1]]}}", "vehicles.a.start is missing"),
        ("vehicles: {a: {start: [0, 0, 0], waypoints: [[1, 0, 0]]}}", "z must be 0.4 m or more"),
        (f"vehicles: {{a: {ONE}, b: {ONE}}}", "a and b must start 1 m or more apart"),
        (f"vehicles: {{a-1: {ONE}}}", "'a-1' cannot name a vehicle"),
        (f"vehicles: {{a: {ONE[:-1]}, goals_from: b}}}}", "goals_from must be one of a"),
    ],
)
def test_a_fault_in_a_scenario_is_named(tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(SettingsError) as error:
        read_gazebo_scenario(tmp_path / "mine.yaml")
    assert message in str(error.value) and "mine.yaml" in str(error.value)


def test_the_left_camera_is_the_shipped_calibration_of_rotors():
    stock = read_rig([shipped_folder("config") / "ros" / "rotors_vi_sensor.yaml"])
    rig = read_gazebo_scenario("ring", stereo=True).rig
    left, right = rig.cameras
    assert rig.imu_noise == stock.imu_noise
    assert np.allclose(left.T_imu_cam, stock.cameras[0].T_imu_cam)
    assert left.camera.fx == pytest.approx(stock.cameras[0].camera.fx)
    assert right.T_imu_cam[:3, 3] == pytest.approx([0, -0.055, -0.0048])


def test_each_corner_of_a_mesh_shows_that_corner_of_its_texture(tmp_path):
    faces = np.array([[[0, 0, z], [2, 0, 0], [0, 1, 0]] for z in range(5)], float)
    quarters = [np.array([[10, 20], [30, 40]], np.uint8) + 40 * z for z in range(5)]
    textures = [np.kron(each, np.ones((1000, 1000), np.uint8)) for each in quarters]
    names, seen = write_hall(textured_world(faces, textures), tmp_path), 0
    assert len(names) == 2
    for name in names:
        page = cv2.imread(str(tmp_path / f"{name}.png"), cv2.IMREAD_GRAYSCALE)
        rows = [line.split() for line in (tmp_path / f"{name}.obj").read_text().splitlines()]
        points, uvs = (np.array([r[1:] for r in rows if r[0] == k], float) for k in ("v", "vt"))
        for (x, y, z), (u, v) in zip(points, uvs, strict=True):
            shown = page[round((1 - v) * len(page)), round(u * page.shape[1])]
            assert shown == quarters[int(z)][int(y), int(x / 2)]
            seen += 1
    assert seen == 20


def test_a_world_needs_only_its_folder_and_replaces_only_its_own_files(tmp_path):
    (tmp_path / "bare.yaml").write_text(
        "world: {walls_m: 1, ceiling_m: 0.5, clutter: 0}\nsensor: {stereo: true}\nvehicles:\n"
        "  a: {start: [0, 0, 0], waypoints: [[0, 0, 1]], goals: [[1, 1, 1, 100]]}\n"
        "  b: {start: [1, 0, 90], waypoints: [[1, 0, 1]]}"
    )
    scenario, folder = read_gazebo_scenario(tmp_path / "bare.yaml"), tmp_path / "world"
    write_live_files(scenario, folder)
    world = ElementTree.parse(folder / "world.sdf")
    files = [each.text for tag in ("uri", "emissive_map") for each in world.iter(tag)]
    assert files and all((folder / each).is_file() for each in files)
    offered = {
        e.text for tag in ("topic", "odom_topic", "camera_info_topic") for e in world.iter(tag)
    }
    routes = read_routes(folder / "bridge.yaml")
    assert {each.gz_topic for each in routes if each.kind not in ("Clock", "Twist")} == offered
    nodes = yaml.safe_load((folder / "nodes.yaml").read_text())
    agent, follower = (nodes[f"/a/{node}"]["ros__parameters"] for node in ("agent", "follower"))
    assert agent["cameras"] == 2 and set(agent["image_topic"].split(",")) < offered
    assert follower["goal_frame"] == "b/start"
    assert np.array(follower["goals"][0].split(","), float) == pytest.approx([1, 0, 0.8, 10])

    write_live_files(scenario, folder)
    (folder / "world.sdf").write_text("mine")
    with pytest.raises(SettingsError, match="is in the way"):
        write_live_files(scenario, folder)
    assert (folder / "world.sdf").read_text() == "mine" and not list(folder.glob(".*"))


def test_the_bridge_reads_the_shipped_file_of_ros_gz_bridge():
    routes = {r.ros_topic: r for r in read_routes(shipped_folder("config") / "ros/gz_bridge.yaml")}
    assert routes["/firefly2/cmd_vel"].gz_topic == "/firefly2/gazebo/command/twist"
    assert routes["/firefly1/vi_sensor/imu"].queue == 200


IMU = "ros_type_name: sensor_msgs/msg/Imu, gz_type_name: gz.msgs.IMU"


@pytest.mark.parametrize(
    "text, message",
    [
        ("a: b", "should list topics"),
        ("- [", "YAML"),
        (f"- {{{IMU}}}", "entry 1 names no topic"),
        ("- {topic_name: /a, gz_type_name: gz.msgs.LaserScan}", "use ros_gz_bridge for others"),
        (f"- {{topic_name: /a, {IMU}, direction: ROS_TO_GZ}}", "use ros_gz_bridge for others"),
        (f"- {{topic_name: /a, {IMU}, publisher_queue: -1}}", "publisher_queue is '-1'"),
    ],
)
def test_a_fault_in_a_bridge_file_is_named(tmp_path, text, message):
    (tmp_path / "topics.yaml").write_text(text)
    with pytest.raises(SettingsError, match=message):
        read_routes(tmp_path / "topics.yaml")
