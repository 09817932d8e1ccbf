import sys

import cv2
import numpy as np
import pytest

from flock_slam.model.errors import SettingsError
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.tum import read_tum
from flock_slam.report.live import LiveView


def logged(file, entity, column):
    """Each value of one component in an .rrd file, in order of time."""
    from rerun.chunk import RrdReader

    chunks = (each for each in RrdReader(file).stream() if each.entity_path == entity)
    rows = [row for chunk in chunks for row in chunk.to_record_batch().to_pylist()]
    return [row[column] for row in sorted(rows, key=lambda row: row["flight"]) if column in row]


def test_a_saved_stream_holds_the_images_tracks_and_growing_map(flock_slam, data, tmp_path):
    flight, file = data / "euroc/MH_03_flight", tmp_path / "new folder/run.rrd"
    flock_slam("run", f"red={flight}", "--duration", 5, "--out", tmp_path, "--view-file", file)

    images = logged(file, "/world/agents/red/camera/image", "EncodedImage:blob")
    first = cv2.imdecode(np.array(images[0][0], np.uint8), cv2.IMREAD_GRAYSCALE)
    assert len(images) == 100
    assert cv2.absdiff(first, next(open_recording(flight).frames()).image).mean() < 3
    assert len(logged(file, "/world/agents/red/camera/tracks", "Points2D:positions")[-1]) > 50
    points = [len(each) for each in logged(file, "/world/points", "Points3D:positions")]
    assert len(points) >= 5 and points[0] == 0 and points[-1] > 100
    (path,) = logged(file, "/world/paths/red", "LineStrips3D:strips")[-1]
    np.testing.assert_allclose(path, read_tum(tmp_path / "red/final.tum").positions, atol=1e-5)


def test_without_rerun_the_error_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "rerun", None)
    with pytest.raises(SettingsError, match=r"pip install '.\[view\]'"):
        LiveView(["red"], False, tmp_path / "run.rrd")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_the_error_offers_a_file(monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(SettingsError, match="--view-file"):
        LiveView(["red"], True, None)
