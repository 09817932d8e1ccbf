from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from ranged import CORNERS, STAMPS_NS, error_m, flight, measured, odometry

from flock_slam.agent.link.ranges import RangeLink
from flock_slam.geometry.lie import apply
from flock_slam.model.errors import MessageError
from flock_slam.model.range_messages import Correction, RangeReport, check_report
from flock_slam.model.ranges import Radios
from flock_slam.model.wire import decode, encode
from flock_slam.ranging.fusion import run_job
from flock_slam.ranging.station import Station

AHEAD_M = np.array([0.0, 0.0, 4.0])


def keyframe(index, pose, unit):
    """One point, 4 m before the camera."""
    return SimpleNamespace(
        run_id=7,
        has_imu=False,
        stamp_ns=int(STAMPS_NS[index]),
        odom_from_imu=pose,
        imu_from_camera=np.eye(4),
        point_track_ids=np.array([index]),
        point_positions=AHEAD_M[None] / unit,
    )


def test_over_a_lossy_thin_link_poses_and_points_are_corrected_on_board():
    truth, random = flight(), np.random.default_rng(0)
    path, ranges = odometry(truth, unit=3.0, yaw_drift=0.02), measured({"a": truth}, CORNERS)
    link, station, reported = RangeLink("a", thin=True), Station(Radios(CORNERS)), []

    def exchange(now_ns):
        for report in link.outgoing(now_ns, 7):
            reported.append(report)
            if random.random() > 0.3:
                station.receive(decode(encode(report), RangeReport))
        for correction in station.corrections():
            if random.random() > 0.3:
                link.receive(decode(encode(correction), Correction))

    for index, now_ns in enumerate(STAMPS_NS):
        link.note(keyframe(index, path.poses[index], 3.0))
        link.add(ranges[np.searchsorted(STAMPS_NS, ranges.stamps_ns) == index])
        exchange(now_ns)
    for second in range(1, 60):
        if second == 30:
            station.request_last()
            station.finish_job(run_job(station.next_job()))
        exchange(STAMPS_NS[-1] + second * 10**9)

    assert not link.unacknowledged and len(station.ledger.ranges) == len(ranges)
    assert error_m([link.corrected(7, path)], [truth], aligned=False) < 0.05
    points = np.array([apply(pose, AHEAD_M) for pose in truth.poses])
    assert np.abs(link.points(7) - points).max() < 0.25
    reported = [report for report in reported if len(report.range_metres)]
    with pytest.raises(MessageError, match="impossible range"):
        check_report(replace(reported[0], range_metres=-reported[0].range_metres))
    with pytest.raises(MessageError, match="impossible name"):
        check_report(replace(reported[0], radios="a"))
