from dataclasses import replace

import made_up
import numpy as np
import pytest

from flock_slam.agent.diagnosis import likeliest_causes

MOUNTED, IMU = made_up.rig().cameras[0], made_up.imu(800)


def knocked(limit):
    accel = IMU.accel.copy()
    accel[700:704, 0] += 90
    return replace(IMU, accel=accel.clip(-limit, limit))


@pytest.mark.parametrize(
    ("evidence", "cause"),
    [
        ({"imu": IMU[np.r_[:500, 559:800]]}, "likeliest: the IMU's samples stopped for 0.30 s"),
        ({"imu": knocked(39.2)}, "likeliest: the accelerometer clipped"),
        ({"imu": knocked(200)}, "likeliest: a knock of 9 g"),
        ({"imu": replace(IMU, accel=IMU.accel / 9.81)}, "about 1.00, so it is not in m/s^2"),
        ({"imu": IMU[::5]}, "only 40 samples a second"),
        ({"tracks": 9}, "likeliest: only 9 corners"),
        ({"time_offset_s": 0.064}, "had moved by +60 ms"),
        (
            {
                "flown_s": 4,
                "mounted": replace(MOUNTED, T_imu_cam=made_up.pose((1, 0, 0), (2, 0, 0))),
            },
            "2.0 m from",
        ),
        ({"flown_s": 4}, "the accelerometer's sign"),
        ({"imu": IMU[np.r_[:50, 109:800]]}, "it had held for 60 s"),  # that gap is long past
    ],
)
def test_the_cause_that_the_evidence_shows_is_named(evidence, cause):
    sound = {"imu": IMU, "mounted": MOUNTED, "tracks": 120, "time_offset_s": 0.004, "flown_s": 60}
    found = likeliest_causes(**sound | evidence)
    assert cause in found and ("flock-slam check" in found) == (evidence == {"flown_s": 4})
