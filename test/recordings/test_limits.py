import gzip
import struct

import cv2
import made_up
import numpy as np
import pytest

from flock_slam.model.errors import FlockError
from flock_slam.recordings.calibration import read_rig
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.images import decode_compressed, decode_raw
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.text import read_yaml
from flock_slam.sim.scenario import read_scenario


def chained(links, aliases):
    """Lists that each hold the one before, `aliases` times."""
    lines = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * aliases)}]" for n in range(1, links)]
    return "\n".join(["a0: &a0 [1]", *lines]).encode()


@pytest.mark.parametrize("read", [lambda path: read_rig([path]), read_settings, read_scenario])
@pytest.mark.parametrize(
    ("content", "limit"),
    [
        (chained(12, 9), "50,000 values"),
        (chained(2000, 1), "20 levels"),
        (b"a: " + b"[" * 100_000, "20 levels"),
        (b"# comment\n" * 30_000, "250,000 bytes"),
        (gzip.compress(b" " * 20_000_000), "250,000 bytes"),
        (b"a: &a [*a]", "recursive"),
    ],
    ids=["aliases", "deep aliases", "brackets", "long", "packed", "cycle"],
)
def test_yaml_past_a_limit_is_refused(tmp_path, read, content, limit):
    (tmp_path / "a.yaml").write_bytes(content)
    with pytest.raises(FlockError, match=limit):
        read(tmp_path / "a.yaml")


def test_a_bags_metadata_has_the_same_limits(tmp_path):
    write_bag(tmp_path / "a", made_up.imu(), made_up.frames())
    with open(tmp_path / "a/metadata.yaml", "ab") as file:
        file.write(chained(12, 9))
    with pytest.raises(FlockError, match="metadata.yaml is past the limit"):
        open_recording(tmp_path / "a")


def test_ordinary_aliases_merges_and_pasted_fences_serve(tmp_path):
    (tmp_path / "a").write_text("```yaml\na: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}\nc:[4]\n```\n")
    found = read_yaml(tmp_path / "a", FlockError)
    assert (found["b"], found["c"]) == ({"x": "1", "y": "3"}, ["4"])


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tiff", ".bmp", ".pgm"])
@pytest.mark.parametrize("shape", [(8192, 3), (3, 8192)])
def test_images_are_read_up_to_the_limit_and_no_further(suffix, shape):
    def packed(shape):
        return cv2.imencode(suffix, np.full(shape, 77, np.uint8))[1].tobytes()

    assert np.array_equal(decode_compressed(packed(shape)), np.full(shape, 77))
    with pytest.raises(FlockError, match=f"{shape[1] + 1}x{shape[0] + 1} is past the limit"):
        decode_compressed(packed(np.add(shape, 1)))


def test_a_vast_image_is_refused_by_its_header():
    small = cv2.imencode(".png", np.zeros((4, 4), np.uint8))[1].tobytes()
    with pytest.raises(FlockError, match="30000x30000 is past the limit"):
        decode_compressed(small[:16] + struct.pack(">II", 30_000, 30_000) + small[24:])
    with pytest.raises(FlockError, match="past the limit"):
        decode_raw(bytes(9000), 9000, 1, 9000, "mono8")
