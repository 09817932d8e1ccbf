import time

import numpy as np

from flock_slam.recordings.opening import cut, read_recording
from flock_slam.ros.agent.self_check import SelfCheck


def test_a_failing_agent_learns_that_its_accelerometer_is_reversed(data):
    flight, check = cut(read_recording(data / "euroc/MH_03_flight"), 0, 8), SelfCheck()
    imu = flight.imu.between(0, flight.frame_stamps_ns[-1])
    for stamp_ns, row in zip(
        imu.stamps_ns.tolist(), np.hstack([imu.gyro, -imu.accel]), strict=True
    ):
        check.add_imu(stamp_ns, tuple(row))
    for frame in flight.frames():
        check.add_frame(frame, flight.rig)
    assert not check.findings(flight.rig) and check._running is None
    check.wanted = True
    while not (found := check.findings(flight.rig)) and check._running:
        time.sleep(0.1)
    assert len(found) == 1 and "opposite sign to the travel in the images; have the" in found[0]
