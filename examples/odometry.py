"""Odometry from your own camera loop: python odometry.py EUROC_FOLDER

The files of a EuRoC folder stand in for the drivers of a camera and an IMU.
"""

import csv
import sys
from collections import deque
from pathlib import Path

import cv2

from flock_slam import Agent, Frame, ImuSamples, read_rig

folder = Path(sys.argv[1]) / "mav0"
rig = read_rig([folder / "cam0/sensor.yaml", folder / "imu0/sensor.yaml"])
agent = Agent("uav", rig, mapping=False)  # no server, so no keyframes


def rows(sensor):
    lines = (folder / sensor / "data.csv").read_text().splitlines()[1:]
    return [(int(row[0]), *row[1:]) for row in csv.reader(lines)]


imu, imu_ns = deque(rows("imu0")), 0
for stamp_ns, file in rows("cam0"):
    while imu and imu_ns < agent.imu_wanted_ns(stamp_ns):  # the IMU must reach the image
        imu_ns, *columns = imu.popleft()
        values = list(map(float, columns))
        agent.add_imu(ImuSamples(imu_ns, gyro=values[:3], accel=values[3:]))
    image = cv2.imread(str(folder / "cam0/data" / file))  # colour or grey
    if output := agent.process(Frame(stamp_ns, image)):  # None until it has initialised
        print(stamp_ns, *output.odometry.T_odom_imu[:3, 3].round(4))
