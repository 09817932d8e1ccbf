import re
from dataclasses import replace

import numpy as np
import pytest

from flock_slam.cli.check import check
from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.samples import Frame
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.opening import read_recording

BAGS = {
    "ros1_ardrone_imu.bag": r"/ardrone/imu +Imu +4308 +92.4 +46.6 +0.999 s .* 9.\d\d m/s\^2",
    "ros1_raspicam_compressed_camerainfo.bag": r"CameraInfo +15 .* 1280x960 radtan",
    "ros1_realsense_depth_color.bag": r"Color_0/image/data +Image +1 .* 640x480 rgb8",
    "ros1_sparkfun_razor.bag": r"/imu/data_raw +Imu +2144",
    "ros1_spot_compressed.bag": r"hand_mono/image/compressed .* 224x171",
    "ros1_spot_compressedDepth.bag": "depth as 16UC1; compressedDepth",
    "ros1_spot_raw.bag": r"hand_color/image +Image .* 640x480 rgb8",
    "ros2_auv_imu_mcap": r"modem_imu .* header stamps are zero in 161",
    "ros2_rov_imu_db3": r"1041 +104.2 +10.0 .*gravity removed",
}


@pytest.mark.parametrize("name", BAGS)
def test_other_peoples_bags_are_described_and_told_what_they_lack(data, capsys, name):
    with pytest.raises(RecordingError, match="has no (camera|IMU) topic"):
        check(data / "bags" / name)
    assert re.search(BAGS[name], capsys.readouterr().out)


def test_a_sound_flight_is_ready_to_run(data, flock_slam):
    done = flock_slam("check", data / "euroc/V1_01_short")
    assert re.search(r"cam0 +images +90 +4.[45] +20.0 +0.050 s +752x480", done.stdout)
    assert re.search(r"Time offset +\+0.0 ms +[-+][01].0 ms", done.stdout)
    assert done.stdout.endswith("Ready to run: 90 images, no warnings.\n")
    assert re.search(r"a pose for \d\d of 90 images, in 1 run", done.stdout)
    assert "warning" not in done.stderr


def test_a_robot_at_rest_implies_nothing(data, capsys):
    check(data / "euroc/V1_01_still")
    shown = capsys.readouterr().out
    assert re.search(r"Time offset +\+0.0 ms +-\n", shown) and "record it turning" in shown


def test_what_the_data_imply_is_shown_beside_a_calibration_that_is_refused(data, tmp_path, capsys):
    flight = read_recording(data / "euroc/V1_01_short")
    imu = replace(flight.imu, stamps_ns=flight.imu.stamps_ns + 45_000_000)
    write_bag(tmp_path / "a", replace(imu, accel=imu.accel / 9.81), flight.frames())
    placeholder = replace(flight.rig.cameras[0], T_imu_cam=np.eye(4))
    files = write_kalibr(replace(flight.rig, cameras=(placeholder,)), tmp_path)
    with pytest.raises(CalibrationError, match="identity"):
        check(tmp_path / "a", files)
    shown, warned = capsys.readouterr()
    assert re.search(r"Time offset +\+0.0 ms +\+4[456].0 ms", shown) and "in g" in warned
    rows = re.findall(r"(?m)(?: [-+]\d\.\d{3}){3}$", shown)
    implied = np.array([row.split() for row in rows], float)
    np.testing.assert_allclose(implied, flight.rig.cameras[0].T_imu_cam[:3, :3], atol=0.03)


def test_what_only_a_flight_shows_is_said_too(data, tmp_path, capsys):
    flight = read_recording(data / "euroc/V1_01_still")
    dark = [Frame(each.stamp_ns, 0 * each.image) for each in flight.frames()]
    write_euroc(tmp_path, flight.rig, flight.imu, dark[:40], image_format="jpg")
    check(tmp_path, quick=True)
    assert not capsys.readouterr().err
    check(tmp_path)
    assert "odometry never starts in 40 images" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "kind"), [("V1_01_still", "note"), ("V1_01_short", "warning")])
def test_a_pause_in_the_images_is_a_fault_only_in_motion(data, tmp_path, capsys, name, kind):
    flight = read_recording(data / "euroc" / name)
    frames = list(flight.frames())
    write_euroc(tmp_path, flight.rig, flight.imu, frames[:10] + frames[30:40], image_format="jpg")
    check(tmp_path, quick=True)
    assert re.fullmatch(f"{kind}: .* 1 gap in the images.*\n", capsys.readouterr().err)
