"""The start of the two real flights under faults. benchmarks/faults.py flies them whole."""

import mishaps
import numpy as np
import pytest

from flock_slam.agent.msckf import coasting
from flock_slam.model.errors import SettingsError
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.run import LinkFaults, Radio, run_team

SECONDS = 9


@pytest.fixture(scope="module")
def fly(data, tmp_path_factory):
    def fly(**options):
        out = tmp_path_factory.mktemp("out")
        outcome, verdict = mishaps.replayed(data, out, mishaps.flights(data, SECONDS), **options)
        return out, outcome.summary, verdict

    return fly


@pytest.fixture(scope="module")
def clean(fly):
    return fly()


def test_a_bad_link_loses_no_keyframe(fly, clean):
    _, summary, verdict = fly(
        radio=mishaps.Shuffling(LinkFaults(0.3, 0.3, ((0.0, 3.0), (5.0, 20.0))))
    )
    assert (verdict.maps, verdict.keyframes_lost, verdict.poses_lost) == (1, 0, 0)
    assert not summary["warnings"]
    assert verdict.ate_m <= 1.25 * clean[2].ate_m
    assert summary["agents"]["red"]["bytes_up"] > clean[1]["agents"]["red"]["bytes_up"]


def test_bad_messages_and_a_killed_optimiser_are_reported_and_change_nothing(fly, clean):
    out, summary, _ = fly(radio=mishaps.Garbling(), progress=mishaps.optimiser_killer(50))
    said = "\n".join(summary["warnings"])
    assert "server refused" in said and "red refused feedback" in said and "died 1 time" in said
    for file in ("red/live.tum", "blue/final.tum", "map.flock"):
        assert (out / file).read_bytes() == (clean[0] / file).read_bytes()


def test_two_seconds_of_black_frames_are_flown_through(data, tmp_path):
    red = mishaps.blacked_out(mishaps.flights(data, 10)[0], 5.0, 2.0)
    outcome, verdict = mishaps.replayed(data, tmp_path, [red])
    assert (verdict.maps, verdict.runs, verdict.keyframes_lost) == (1, 1, 0)
    assert verdict.ate_m < 0.1 and outcome.summary["agents"]["red"]["poses"] > 170


def test_after_a_restart_the_new_run_merges_back(data, tmp_path, monkeypatch):
    monkeypatch.setattr(coasting, "_MAX_POSITION_SIGMA", 0.1)  # or it would coast through
    red, blue = mishaps.flights(data, 12)
    outcome, verdict = mishaps.replayed(data, tmp_path, [mishaps.blacked_out(red, 5.0, 2.0), blue])
    assert (verdict.maps, verdict.keyframes_lost) == (1, 0) and verdict.ate_m < 0.1
    runs = outcome.summary["agents"]["red"]["runs"]
    assert [(run["map"], run["in_final"]) for run in runs] == [(0, True), (0, True)]
    assert "new trajectory" in "".join(outcome.summary["warnings"])
    final, live = (read_tum(tmp_path / "red" / f"{kind}.tum") for kind in ("final", "live"))
    assert len(final) == sum(run["poses"] for run in runs)
    assert set(final.stamps_ns) > set(live.stamps_ns[:60])  # it also has the frames before a start
    assert len(list((tmp_path / "red").glob("odometry*.tum"))) == 2
    assert "longest run's alone" in outcome.scores.notes[0]


def test_keyframes_that_never_arrive_are_a_warning_and_the_odometry_is_kept(data, tmp_path):
    red = mishaps.flights(data, 3)[0]
    outcome = run_team([red], tmp_path, radio=Radio(LinkFaults(loss=1 - 1e-9)))
    assert "never acknowledged" in outcome.summary["warnings"][0]
    assert set(outcome.scores.agents["red"].estimates) == {"odometry"}


def arrivals(faults):
    radio = Radio(faults)
    for ms in range(4000):
        radio.send(None, ms, ms * 10**6)
        yield from ((sent, ms) for sent in radio.arrivals(None, ms * 10**6))


def test_the_radio_loses_delays_and_falls_silent_as_told():
    sent, came = np.array(list(arrivals(LinkFaults(0.3, 0.25, ((1.0, 1.0),))))).T
    assert set(came - sent) == {250} and not ((sent >= 750) & (sent < 2000)).any()
    assert len(sent) == pytest.approx(0.7 * (750 + 1750), rel=0.05)


def test_the_seed_decides_what_is_lost():
    first, again, other = (list(arrivals(LinkFaults(0.3, seed=seed))) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "faults", [{"loss": 30}, {"loss": np.nan}, {"delay_s": 300}, {"outages": ((5, -1),)}]
)
def test_faults_that_make_no_sense_are_refused(faults):
    with pytest.raises(SettingsError, match="--link-"):
        LinkFaults(**faults)
