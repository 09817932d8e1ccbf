import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.formats.euroc import read_imu

STAMPS = [1403636622863555583 + 5000001 * row for row in range(12)]
VALUES = [[0.5 + row, -0.25, 0.125, 9.75, -1.5, 2.0625] for row in range(12)]
HEADER = "#timestamp [ns],w_x,w_y,w_z,a_x [m/s²],a_y,a_z"
ROWS = [",".join(map(str, [stamp, *row])) for stamp, row in zip(STAMPS, VALUES, strict=True)]
TEXT = "\n".join([HEADER, *ROWS]) + "\n"


def each_line(change):
    return "\n".join(change(line.split(",")) for line in TEXT.splitlines())


SPELLINGS = {
    "plain": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": TEXT.encode("utf-16"),
    "utf16 with no mark": TEXT.encode("utf-16-le"),
    "code page": TEXT.encode("cp1252"),
    "gzip": gzip.compress(TEXT.encode()),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "semicolons and decimal commas": TEXT.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": each_line(
        lambda cells: ",".join(f'"{cell.replace(".", ",")}"' for cell in cells)
    ).encode(),
    "title and empty rows": ("Flight 3, take 2\n\n" + TEXT.replace("\n", "\n,,,,,,\n")).encode(),
    "no header": "\n".join(ROWS).encode(),
    "typographic minus": TEXT.replace("-", "\u2212").encode(),
    "accelerations first": each_line(lambda c: ",".join(c[:1] + c[4:] + c[1:4])).encode(),
    "seconds": TEXT.replace("1403636622", "1403636622.").encode(),
    "exponents": each_line(
        lambda c: ",".join([f"1.{c[0][1:]}e+18" if c[0].isdigit() else c[0], *c[1:]])
    ).encode(),
}


def read(tmp_path, data):
    path, warnings = tmp_path / "data.csv", []
    path.write_bytes(data if isinstance(data, bytes) else "\n".join(data).encode())
    return read_imu(path, warnings), warnings


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_exact_samples(tmp_path, spelling):
    imu, warnings = read(tmp_path, SPELLINGS[spelling])
    assert imu.stamps_ns.tolist() == STAMPS
    assert np.hstack([imu.gyro, imu.accel]).tolist() == VALUES
    assert not warnings


@pytest.mark.parametrize(
    ("rows", "lost", "warning"),
    [
        (ROWS[:4] + ROWS[3:], None, "1 of 13 samples dropped for a repeated stamp"),
        ([*ROWS[:3], ROWS[4], ROWS[3], *ROWS[5:]], None, "put back in order"),
        ([*ROWS[:3], ROWS[3].replace("9.75", "nan"), *ROWS[4:]], 3, "invalid numbers"),
        ([*ROWS[:3], ROWS[3].replace("9.75,", ""), *ROWS[4:]], 3, "invalid numbers"),
        ([*ROWS[:3], "2" + ROWS[3][1:], *ROWS[4:]], 3, "far from all others"),
        ([HEADER, ROWS[0][:19] + ",-" * 6, *ROWS[1:]], 0, "invalid numbers"),
        ([*ROWS[:11], ROWS[11][:25]], 11, "invalid numbers"),
    ],
)
def test_a_damaged_row_costs_only_itself(tmp_path, rows, lost, warning):
    imu, warnings = read(tmp_path, rows)
    assert imu.stamps_ns.tolist() == [stamp for row, stamp in enumerate(STAMPS) if row != lost]
    assert imu.gyro[:, 0].tolist() == [0.5 + row for row in range(12) if row != lost]
    assert len(warnings) == 1 and warning in warnings[0]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([HEADER], "no rows of 7 columns"),
        ([row.rpartition(",")[0] for row in ROWS], "no rows of 7 columns"),
        (["1.40364E+18" + row[19:] for row in ROWS], "spreadsheet rounded"),
        (["0" + row[19:] for row in ROWS], "only 1 different stamps"),
        ([row.replace(".", ",") for row in ROWS], "both columns and decimals"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
    ],
)
def test_an_unusable_table_is_refused_with_its_cause(tmp_path, rows, cause):
    with pytest.raises(RecordingError, match=f"data.csv.*{cause}"):
        read(tmp_path, rows)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, len(TEXT)), st.integers(0, 400), st.text('0123456789,;.e-" \n#\t', max_size=30)
)
def test_any_edit_is_read_soundly_or_refused(tmp_path_factory, at, cut, inserted):
    try:
        imu, _ = read(tmp_path_factory.getbasetemp(), [TEXT[:at] + inserted + TEXT[at + cut :]])
    except RecordingError:
        return
    assert (np.diff(imu.stamps_ns) > 0).all() and np.isfinite([imu.gyro, imu.accel]).all()
