import numpy as np
import pytest

from flock_slam.model.errors import FlockError
from flock_slam.sim.scenario import read_scenario
from flock_slam.sim.simulation import Simulation

LINE = "flights: {a: {waypoints: [[0, 0, 1], [2, 0, 1]]}}\n"


@pytest.mark.parametrize(
    "text, words",
    [
        ("", "keys and values"),
        ("flights: [", "YAML"),
        ("seed: 1", "either flights or team"),
        (LINE + "wrld: {}", "unknown key wrld; did you mean world"),
        (LINE + "world: {cluter: 1}", "world.cluter; did you mean clutter"),
        (LINE + "topics: {img: /a}", "did you mean image"),
        (LINE + "topics: {imu: '{x}'}", "topics.imu: a topic looks like"),
        (LINE + "camera: {rate_hz: .nan}", "camera.rate_hz is nan"),
        (LINE + "rig: mine", "euroc, rotors or a list"),
        (LINE + "rig: []", "euroc, rotors or a list"),
        (LINE + "rig: [gone.yaml]", "gone.yaml"),
        (LINE.replace("{way", "{speed: 2, way"), "did you mean speed_m_s"),
        (LINE.replace("a:", "../a:"), "flight name '../a'"),
        (LINE.replace("[2, 0, 1]", "[0, 0, 1]"), "flights.a: each waypoint"),
        (LINE.replace("[2, 0, 1]", "[2, 0, 1, 90]"), "yaw for every waypoint"),
        (LINE.replace("[2, 0, 1]", "[2, 0]"), "flights.a.waypoints.1"),
        ("flights: {a: {recorded: MH_01}}", "--motion"),
        ("flights: {a: {speed_m_s: 20, waypoints: [[0,0,0],[1,0,3],[2,0,0]]}}", "lower speed_m_s"),
    ],
)
def test_a_bad_scenario_gets_one_line_that_names_the_cause(tmp_path, text, words):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises(FlockError, match=words) as error:
        Simulation(read_scenario(tmp_path / "bad.yaml"))
    assert "\n" not in str(error.value)


def test_an_unknown_name_lists_the_shipped_scenarios():
    with pytest.raises(FlockError, match="one of aisles, apart, demo, fleet, hall, .*, team"):
        read_scenario("dmeo")


@pytest.mark.parametrize("agents", [2, 12])
def test_each_of_a_team_starts_apart_and_flies_a_minute_into_the_next_ones_ground(agents):
    flights = list(Simulation(read_scenario("team", agents=agents)).flights.values())
    assert len(flights) == agents
    for flight, ahead in zip(flights, flights[1:] + flights[:1], strict=True):
        distances = np.linalg.norm(flight.truth.positions - ahead.truth.positions[0], axis=1)
        assert distances[0] > 8 and distances.min() < 2
        assert len(flight.frame_stamps_ns) == pytest.approx(1200, abs=3)


def test_only_a_team_can_change_its_size():
    with pytest.raises(FlockError, match="--agents"):
        read_scenario("demo", agents=5)
