from dataclasses import replace

import numpy as np

from flock_slam.model.samples import ImuSamples
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.replay.run import Flight, run_team


def test_a_new_run_begins_where_the_recording_says(data, tmp_path):
    still = open_recording(data / "euroc/V1_01_still")
    at_ns, pause_ns = int(still.frame_stamps_ns[45]), 10**10

    def later(stamps_ns):
        return stamps_ns + pause_ns * (stamps_ns >= at_ns)

    paused = replace(
        still,
        imu=ImuSamples(later(still.imu.stamps_ns), still.imu.gyro, still.imu.accel),
        frame_stamps_ns=later(still.frame_stamps_ns),
        read_images=lambda ns: still.read_images(np.where(ns >= at_ns, ns - pause_ns, ns)),
        restarts_ns=(at_ns + pause_ns,),
    )
    summary = run_team([Flight("a", paused)], tmp_path, use_server=False).summary
    assert len(summary["agents"]["a"]["runs"]) == 2 and "breaks off" in summary["warnings"][0]
    poses = [read_tum(file) for file in tmp_path.glob("a/odometry*.tum")]
    assert sum(map(len, poses)) > 60 and max(np.abs(x.positions).max() for x in poses) < 0.05
