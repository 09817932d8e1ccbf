import pytest
from mishaps import flights
from ranged import CLEAN, CORNERS

from flock_slam.model.ranges import Radios
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.ranged import Ranging
from flock_slam.replay.run import LinkFaults, Radio, run_team
from flock_slam.report.scores import true_positions
from flock_slam.sim.ranges import simulate_ranges

FULL_LINK_BYTES_S = 40_000  # on this clip; see the benchmarks


@pytest.mark.parametrize("use_server", [True, False])
def test_with_a_thin_link_or_none_the_agent_ends_in_the_anchors_frame(data, tmp_path, use_server):
    flight = flights(data, 8.0)[1]
    truth, radios = flight.recording.truth, Radios(CORNERS)
    ranging = Ranging(simulate_ranges({flight.name: truth}, radios, CLEAN), radios, thin=use_server)
    radio = Radio(LinkFaults(loss=0.1))
    outcome = run_team([flight], tmp_path, use_server=use_server, radio=radio, ranging=ranging)
    final, entry = (
        read_tum(tmp_path / flight.name / "final.tum"),
        outcome.summary["agents"][flight.name],
    )
    known, positions = true_positions(truth, final.stamps_ns)
    assert len(final) == entry["poses"] and abs(final.positions[known] - positions).max() < 0.15
    assert outcome.summary["points"] > 100 and not outcome.summary["warnings"]
    sent = entry["bytes_up"] + entry["bytes_down"]
    assert 0 < sent < 0.05 * 8.0 * FULL_LINK_BYTES_S if use_server else sent == 0
    assert 'id="ranges"' in outcome.report.read_text()
