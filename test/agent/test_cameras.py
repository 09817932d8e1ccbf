"""An agent on real stereo images, one of whose cameras fails."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from flock_slam.agent.agent import Agent
from flock_slam.model.errors import CalibrationError, SettingsError
from flock_slam.model.messages import Keyframe, RigKeyframe
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.opening import open_recording
from flock_slam.report.scores import ate
from flock_slam.server.server import Server

DARK = np.random.default_rng(0).integers(8, 12, (480, 752), dtype=np.uint8)
FAULTS = {
    "camera 1 gives no new picture": lambda i, x: replace(x, others=()) if i > 30 else x,
    "camera 1 does not show": lambda i, x: replace(x, others=(DARK + i,)) if 30 < i < 70 else x,
    "camera 0 shows nothing": lambda i, x: replace(x, image=DARK + i) if 30 < i < 70 else x,
    "camera 0 gives no new picture": lambda i, x: replace(x, image=0 * DARK) if i > 30 else x,
    "camera 0 drops frames": lambda i, x: replace(x, image=0 * DARK) if i % 7 == 6 else x,
}


@cache
def clip(data, use_imu=True):
    path = data / "euroc/MH_01_start"
    recording = open_recording(path, start_s=5, duration_s=5.2, use_imu=use_imu, cameras=2)
    return recording, list(recording.frames())


def flown(recording, frames, server=None, cameras=2):
    agent, poses, sent = Agent("uav", recording.rig, cameras=cameras), {}, []
    agent.add_imu(recording.imu)
    for frame in frames:
        if output := agent.process(frame):
            poses[frame.stamp_ns] = output.odometry.T_odom_imu
            assert output.run_id == 0 and output.metric
        sent += (messages := agent.outgoing(frame.stamp_ns, images=True))
        for message in messages if server else ():
            server.receive(message)
        for feedback in server.feedback(frame.stamp_ns) if server else ():
            agent.receive(feedback)
    return agent, Trajectory(np.array(list(poses)), np.array(list(poses.values()))), sent


@pytest.mark.parametrize(("use_imu", "wait"), [(True, 5), (False, 0)])
def test_a_stereo_agent_is_metric_from_its_first_frames(data, use_imu, wait):
    recording, frames = clip(data, use_imu)
    agent, path, sent = flown(recording, frames)
    found = ate([(path, recording.truth)])
    assert len(path) >= len(frames) - wait and not agent.take_warnings()
    assert found.ate_m < 0.008 and abs(found.scale - 1.0) < 0.02
    keyframe = next(each for each in sent if isinstance(each, Keyframe))
    assert np.mean(keyframe.depths[:, 1] > 0) > 0.6 and not len(keyframe.view_cameras)


@pytest.mark.parametrize("fault", FAULTS)
def test_it_goes_on_with_the_other_camera_and_says_so(data, fault):
    recording, frames = clip(data, use_imu="picture" in fault)
    server = Server() if fault.startswith("camera 0") and "drops" not in fault else None
    agent, path, _ = flown(recording, [FAULTS[fault](*each) for each in enumerate(frames)], server)
    (warning,) = agent.take_warnings()
    assert fault in warning and len(path) >= len(frames) - 5
    assert ate([(path, recording.truth)]).ate_m < 0.008
    if server:
        (run,) = server.result().trajectories
        assert ate([(run.frames, recording.truth)]).ate_m < 0.008 and not server.warnings
        assert server.save()["runs.camera"].tolist() == [0, 1]


@pytest.mark.parametrize("camera", [0, 1])
def test_a_camera_that_freezes_is_left_out(data, camera):
    recording, frames = clip(data, use_imu=False)
    held = {"others": frames[30].others} if camera else {"image": frames[30].image}
    agent, path, _ = flown(recording, frames[:30] + [replace(x, **held) for x in frames[30:60]])
    (warning,) = agent.take_warnings()
    assert f"camera {camera} gives no new picture" in warning and len(path) == 60
    assert ate([(path, recording.truth)]).ate_m < 0.008


def test_by_default_a_rigs_further_cameras_are_left_alone(data):
    recording, frames = clip(data)
    _, path, sent = flown(recording, frames[:30], cameras=1)
    _, alone, _ = flown(recording, [replace(x, others=()) for x in frames[:30]], cameras=1)
    assert np.array_equal(path.poses, alone.poses) and len(path)
    assert Keyframe in set(map(type, sent)) and RigKeyframe not in set(map(type, sent))


def test_a_camera_that_the_rig_lacks_or_an_image_of_the_wrong_size_is_named(data):
    recording, frames = clip(data)
    with pytest.raises(SettingsError, match="3 cameras, but can use 1 to 2"):
        Agent("uav", recording.rig, cameras=3)
    with pytest.raises(CalibrationError, match="camera 1 is 376x240 but .* 752x480"):
        flown(recording, [replace(frames[0], others=(DARK[::2, ::2],))])
