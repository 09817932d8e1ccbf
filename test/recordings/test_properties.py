"""Whatever a file holds, a reader gives the right values or a `FlockError`."""

import made_up
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from flock_slam.model.errors import FlockError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.calibration import read_rig, write_kalibr
from flock_slam.recordings.config import read_settings
from flock_slam.recordings.formats.bag_writer import write_bag
from flock_slam.recordings.formats.euroc import read_image_list, read_imu, write_euroc
from flock_slam.recordings.formats.images import decode_compressed, decode_raw, encode
from flock_slam.recordings.opening import open_recording
from flock_slam.recordings.stamps import increasing, seconds_text
from flock_slam.recordings.text import read_yaml
from flock_slam.recordings.tum import read_tum, write_tum
from flock_slam.recordings.validation.survey import survey
from flock_slam.sim.scenario import read_scenario

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)

PIECES = b'\0 \n \xff , ; . : - # " [ { & * ! 9e999 nan 99999999999999999999 <<'.split(b" ")
edits = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 40), st.sampled_from([b"", b" ", *PIECES])),
    min_size=1,
    max_size=4,
)


def damaged(data, changes):
    for share, cut, piece in changes:
        at = int(share * len(data))
        data = data[:at] + piece + data[at + cut :]
    return data


def attempt(read, *arguments):
    """What `read` gives, or None if it refuses."""
    try:
        return read(*arguments)
    except FlockError:
        return None


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readers")
    write_euroc(folder, made_up.rig(), made_up.imu(20), made_up.frames(5))
    write_tum(folder / "poses.tum", made_up.spiral(8))
    write_kalibr(made_up.rig(), folder)
    return folder


@seeded
@given(
    values=st.lists(st.lists(st.floats(-200, 200), min_size=6, max_size=6), min_size=3, max_size=9),
    first_ns=st.integers(10**9, 2 * 10**18),
    step_ns=st.integers(10**6, 2 * 10**7),
    stamp=st.sampled_from([str, seconds_text]),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    head=st.sampled_from([[], ["Vol d'été", ""], ["#timestamp [ns]"]]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_a_table_reads_the_same_however_it_was_saved(
    folder, values, first_ns, step_ns, stamp, marks, head, line_end, encoding
):
    stamps_ns = [first_ns + step_ns * index for index in range(len(values))]
    rows = [
        marks[0].join(cell.replace(".", marks[1]) for cell in (stamp(t), *map(repr, row)))
        for t, row in zip(stamps_ns, values, strict=True)
    ]
    (folder / "saved.csv").write_bytes(line_end.join([*head, *rows]).encode(encoding))
    imu = read_imu(folder / "saved.csv", warnings := [])
    assert (imu.stamps_ns.tolist(), warnings) == (stamps_ns, [])
    assert np.hstack([imu.gyro, imu.accel]).tolist() == values


@seeded
@given(order=st.permutations([*range(12), 3, 7]), spoilt=st.sets(st.integers(0, 13), max_size=4))
def test_samples_in_any_order_come_out_sorted_and_once(order, spoilt):
    stamps_ns = made_up.FIRST_NS + 5_000_000 * np.array(order)
    usable = np.array([index not in spoilt for index in range(14)])
    kept = increasing(stamps_ns, usable, "imu", warnings := [])
    assert stamps_ns[kept].tolist() == sorted(set(stamps_ns[usable].tolist()))
    assert usable[kept].all() and warnings


@seeded
@given(edits)
def test_a_damaged_table_gives_sound_rows_or_is_refused(folder, changes):
    def read(name, reader):
        (folder / "damaged").write_bytes(damaged((folder / name).read_bytes(), changes))
        return attempt(reader, folder / "damaged", [])

    if imu := read("mav0/imu0/data.csv", read_imu):
        assert (np.diff(imu.stamps_ns) > 0).all() and np.isfinite([imu.gyro, imu.accel]).all()
    if files := read("mav0/cam0/data.csv", read_image_list):
        assert list(files) == sorted(files) and not any("/" in name for name in files.values())
    if isinstance(poses := read("poses.tum", read_tum), Trajectory):
        np.testing.assert_allclose(np.linalg.det(poses.poses), 1.0)


def test_a_spreadsheets_error_is_a_lost_row_and_not_a_comment(tmp_path):
    (tmp_path / "a.csv").write_text("1.00,a.png\n#VALUE!,b.png\n# a note\n1.10,c.png\n")
    assert list(read_image_list(tmp_path / "a.csv", warnings := []).values()) == ["a.png", "c.png"]
    assert "1 of 3 samples dropped" in warnings[0]


@seeded
@given(edits, st.data())
def test_a_damaged_calibration_gives_a_sound_rig_or_is_refused(data, folder, changes, drawn):
    file = drawn.draw(st.sampled_from(sorted((data / "calibration").rglob("*.yaml"))))
    (folder / "damaged").write_bytes(damaged(file.read_bytes(), changes))
    if rig := attempt(read_rig, [folder / "damaged", folder / "camchain-imucam.yaml"]):
        assert np.linalg.det(rig.cameras[0].T_imu_cam) == pytest.approx(1.0)
        assert 0 < rig.cameras[0].camera.cx < rig.cameras[0].camera.width
        assert min(rig.imu_noise.gyro_density, rig.imu_noise.accel_density) > 0


KEYS = "agent server corners cam0 imu0 intrinsics T_cam_imu T_BS data model_type cam0_calib K Tbc"
KEYS += " Camera.fx acc_n td flights team rig world waypoints photographs gyroscope_random_walk"
keys = st.sampled_from(KEYS.split())
trees = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=8,
)


@seeded
@given(st.dictionaries(keys, trees, min_size=1, max_size=3))
def test_yaml_of_any_shape_keeps_its_keys_and_is_used_or_refused(folder, values):
    (folder / "any.yaml").write_text(yaml.safe_dump(values))
    assert read_yaml(folder / "any.yaml", FlockError).keys() == values.keys()
    assert attempt(read_rig, [folder / "any.yaml"]) is None  # a whole rig has more keys
    if attempt(read_settings, folder / "any.yaml"):
        assert values.keys() <= {"agent", "server"}
    if attempt(read_scenario, folder / "any.yaml"):
        assert values.keys() & {"flights", "team"}


@seeded
@given(edits, st.sampled_from(["png", "jpg", "tiff", "bmp", "pgm"]))
def test_a_damaged_image_is_grey_or_refused(changes, image_format):
    packed = damaged(encode(made_up.frames(1)[0].image[:8, :8], image_format), changes)
    image = attempt(decode_compressed, packed)
    assert image is None or (image.dtype, image.ndim) == (np.uint8, 2)


@seeded
@given(
    st.tuples(*[st.integers(0, 7)] * 2, st.integers(0, 60), st.integers(0, 400)),
    st.sampled_from(["mono8", "mono16", "rgb8", "bgra16", "yuv422", "bayer_rggb8", "32FC1"]),
)
def test_a_raw_image_has_its_stated_size_or_is_refused(numbers, encoding):
    width, height, step, length = numbers
    image = attempt(decode_raw, bytes(length), width, height, step, encoding)
    assert image is None or (image.shape, image.dtype) == ((height, width), np.uint8)


@pytest.mark.parametrize(
    ("storage", "name", "file"),
    [("ros1", "a.bag", "a.bag"), ("sqlite3", "b", "b/b.db3"), ("mcap", "c", "c/c.mcap")],
)
def test_a_damaged_bag_gives_ordered_streams_or_is_refused(folder, storage, name, file):
    write_bag(folder / name, made_up.imu(40), made_up.frames(3), storage=storage)
    whole = (folder / file).read_bytes()

    @settings(seeded, max_examples=12)
    @given(st.floats(0, 1), st.sampled_from([b"\0" * 8, b"\xff" * 8, b"\x7f"]), st.booleans())
    def holds(share, piece, cut_off):
        start = damaged(whole, [(share, len(piece), piece)])
        (folder / file).write_bytes(start[: int(share * len(whole))] if cut_off else start)
        for stream in attempt(survey, folder / name) or []:
            assert (stream.stamps_ns[1:] >= stream.stamps_ns[:-1]).all()
        if found := attempt(open_recording, folder / name, [folder / "camchain-imucam.yaml"]):
            assert (np.diff(found.imu.stamps_ns) > 0).all() and np.isfinite(found.imu.accel).all()

    holds()
