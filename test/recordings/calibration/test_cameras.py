"""Choosing one camera of several."""

from dataclasses import replace

import made_up
import numpy as np
import pytest
import yaml

from flock_slam.model.errors import FlockError
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame
from flock_slam.recordings.calibration import write_kalibr
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.recordings.opening import open_recording

LEFT = made_up.rig().cameras[0]
RIGHT = replace(LEFT, camera=replace(LEFT.camera, fx=83.0), T_imu_cam=made_up.pose((0, 1, 0), 0.2))
FRAMES = [Frame(frame.stamp_ns, 255 - frame.image) for frame in made_up.frames()]


@pytest.fixture
def root(tmp_path):
    write_euroc(tmp_path, Rig((LEFT,)), made_up.imu(), made_up.frames())
    write_euroc(tmp_path / "other", Rig((RIGHT,)), made_up.imu(), FRAMES)
    return (tmp_path / "other/mav0/cam0").rename(tmp_path / "mav0/cam1").parent


def assert_is_the_right_camera(recording):
    assert recording.rig.cameras[0].camera.fx == 83.0
    np.testing.assert_allclose(recording.rig.cameras[0].T_imu_cam, RIGHT.T_imu_cam, atol=1e-9)
    assert np.array_equal([f.image for f in recording.frames()], [f.image for f in FRAMES])


def test_a_camera_is_chosen_by_its_folder_or_its_number(root, tmp_path):
    assert_is_the_right_camera(open_recording(root / "cam1"))
    assert_is_the_right_camera(open_recording(root, camera=1))
    (root / "cam1/sensor.yaml").unlink()
    chain = write_kalibr(Rig((LEFT, RIGHT)), tmp_path)
    assert_is_the_right_camera(open_recording(root / "cam1", chain))


def test_one_cameras_images_never_go_with_anothers_lens(root, tmp_path):
    for arguments, camera, words in [
        ((root,), 2, "cam2/data.csv is missing"),
        ((root / "cam1",), 0, "is cam1, not cam0"),
        ((root, write_kalibr(Rig((LEFT,)), tmp_path)), 1, "no cam1"),
    ]:
        with pytest.raises(FlockError, match=words):
            open_recording(*arguments, camera=camera)


def test_in_a_bag_the_chain_names_the_cameras_topic(tmp_path):
    bag = tmp_path / "flight.bag"
    write_bag(bag, made_up.imu(), FRAMES, storage="ros1")
    files = write_kalibr(Rig((LEFT, RIGHT)), tmp_path)
    chain = yaml.safe_load(files[0].read_text())

    def opened(**topic):
        files[0].write_text(yaml.safe_dump(chain | {"cam1": chain["cam1"] | topic}))
        return open_recording(bag, files, camera=1)

    assert_is_the_right_camera(opened(rostopic="/cam0/image_raw"))
    with pytest.raises(FlockError, match="names the topic of cam1"):
        opened()
    with pytest.raises(FlockError, match="has no /cam1/image_raw"):
        opened(rostopic="/cam1/image_raw")
