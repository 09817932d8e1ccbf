import copy
import shutil
import subprocess
import sys

import pytest
from keyframes import recorded

from flock_slam import Agent, Frame, Server, Settings, open_recording, read_rig, run_team
from flock_slam.model.log import LoggedWarnings
from flock_slam.server.optimiser import Solution

ASSUMED = "no file gives the IMU's noise"


@pytest.fixture
def chain(data):
    """It has no IMU noise, which is warned of."""
    return data / "calibration/kalibr/camchain-imucam-euroc.yaml"


@pytest.fixture
def still(data, tmp_path):
    """A recording with no calibration of its own."""
    bare = shutil.ignore_patterns("sensor.yaml")
    return shutil.copytree(data / "euroc/V1_01_still", tmp_path / "still", ignore=bare)


def test_a_script_that_sets_up_no_logging_still_sees_a_warning(chain):
    script = f"from flock_slam import read_rig; read_rig({str(chain)!r})"
    assert (
        ASSUMED
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )
    assert not read_rig(chain, use_imu=False).has_imu


def test_a_replay_logs_each_of_its_warnings_once(chain, still, tmp_path, caplog):
    recording = open_recording(str(still), str(chain), duration_s=2)
    (still / f"mav0/cam0/data/{recording.frame_stamps_ns[25]}.jpg").write_bytes(b"torn")
    outcome = run_team({"red": recording}, str(tmp_path / "out"), use_server=False)
    assert [run.agent for run in outcome.result.trajectories] == ["red"]
    assert len(caplog.messages) == len(outcome.summary["warnings"])
    assert caplog.text.count(ASSUMED) == caplog.text.count("images dropped") == 1


def test_the_command_shows_a_warning_once(flock_slam, chain, still, tmp_path):
    flags = "--calibration", chain, "--duration", 2, "--no-server", "--out", tmp_path / "out"
    assert flock_slam("run", still, *flags).stderr.count(ASSUMED) == 1


def test_a_copy_of_warnings_does_not_log_them_again(caplog):
    warnings = LoggedWarnings()
    warnings.append("100% lost")
    assert copy.deepcopy(warnings) == ["100% lost"] and caplog.messages == ["100% lost"]


def test_an_agent_logs_what_goes_wrong_without_being_asked(data, caplog):
    recording = open_recording(data / "euroc/V1_01_still")
    agent = Agent("uav", recording.rig, Settings(agent={"corners": 60}), mapping=False)
    agent.add_imu(recording.imu)
    for index, frame in enumerate(recording.frames()):
        agent.process(frame if index < 20 else Frame(frame.stamp_ns, 0 * frame.image))
        assert len(agent.tracks.ids) <= 60
    logged = list(caplog.messages)
    assert logged and logged == agent.take_warnings() == caplog.messages


def test_a_server_logs_a_failed_optimisation(data, caplog):
    server = Server()
    for keyframe in recorded(data)[:8]:
        server.receive(keyframe)
    server.request_optimisation()
    assert server.next_job()
    server.finish_job(Solution(None, "out of memory"))
    assert caplog.messages == server.warnings and "out of memory" in caplog.text
