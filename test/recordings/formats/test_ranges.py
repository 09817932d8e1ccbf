from dataclasses import replace

import numpy as np
import pytest
from ranged import MAST, STAMPS_NS, flight, measured

from flock_slam.model.errors import CalibrationError, RecordingError
from flock_slam.model.ranges import Radios
from flock_slam.recordings.formats.ranges import (
    check_ranges,
    read_radios,
    read_ranges,
    write_ranges,
)

RANGES = measured({"a": flight()}, MAST)
TIMES_NS = {"a": (STAMPS_NS[0], STAMPS_NS[-1])}


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "f").write_text(text)
        return tmp_path / "f"

    return write


@pytest.mark.parametrize(
    "text",
    [
        "10.5,a,3,2.5\n10.5,a,4,3.25\n11,a,3,2.75\n",
        "other;range_mm;time;tag;rssi\n3;2500;10,5;a;-80\n4;3250;10,5;a;-81\n3;2750;11;a;-79\n",
        "t tag anchor distance\n11000000000 a 3 2.75\n10500000000 a 3 2.5\n10500000000 a 4 3.25",
    ],
)
def test_dialects_give_the_same_ranges(file, text):
    ranges = read_ranges(file(text), [])
    assert ranges.stamps_ns.tolist() == [10_500_000_000, 10_500_000_000, 11_000_000_000]
    assert ranges.metres.tolist() == [2.5, 3.25, 2.75] and ranges.others.tolist() == ["3", "4", "3"]
    assert not ranges.sigmas.any()


def test_a_few_bad_rows_are_named_and_left_out(file):
    rows = [f"{t},a,m,{r},0.1" for t, r in enumerate([2, -1, 2.1, "x", 2.2, 0, 2.3, 2.4], 1)]
    ranges = read_ranges(file("\n".join(["stamp,tag,other,range,sigma", *rows])), warnings := [])
    assert ranges.metres.tolist() == [2, 2.1, 2.2, 2.3, 2.4] and set(ranges.sigmas) == {0.1}
    assert len(warnings) == 3 and "1 of 7 ranges are negative, such as -1" in warnings[1]


@pytest.mark.parametrize(
    "factor, cause", [(1000, "millimetres"), (100, "centim"), (-1, "negative")]
)
def test_ranges_that_are_not_metres_are_refused(tmp_path, factor, cause):
    write_ranges(tmp_path / "r.csv", replace(RANGES, metres=factor * RANGES.metres))
    with pytest.raises(RecordingError, match=cause):
        read_ranges(tmp_path / "r.csv", [])


def test_unknown_tags_and_clocks_apart_are_named():
    with pytest.raises(RecordingError, match=r"unknown tag mast \(did you mean Mast\?\)"):
        check_ranges(RANGES, Radios({"Mast": None}), TIMES_NS, "r.csv", [])
    with pytest.raises(RecordingError, match="clocks do not overlap.* 0.0 to 20.0 s"):
        check_ranges(RANGES, Radios(MAST), {"a": (0, 20 * 10**9)}, "r.csv", [])
    team = measured({"a": flight(), "b": flight(1.0)}, MAST)
    check_ranges(team, Radios(MAST), TIMES_NS, "r.csv", warnings := [])
    assert len(warnings) == 1 and "unknown tag b" in warnings[0]


def test_an_anchors_file_gives_positions_levers_and_bias(file):
    text = "anchors: {3: [1, 2, 0.5], roof: }\ntags: {t1: red, blue: {lever: [0.1, 0, 0]}}\n"
    radios = read_radios(file(text + "bias: {per_metre: -0.01}"))
    assert radios.anchors["3"].tolist() == [1, 2, 0.5] and radios.anchors["roof"] is None
    tags = radios.tags_of(["red", "blue"])
    assert tags["t1"].agent == "red" and np.array_equal(tags["blue"].lever_m, [0.1, 0, 0])
    assert (radios.offset_m, radios.per_metre) == (0.0, -0.01)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("anchor: {a: [1, 2, 3]}", "unknown key anchor"),
        ("anchors: {a: [1, 2]}", r"give \[x, y, z\]"),
        ("tags: {t: {lever: [120, 0, 0]}}", "in metres"),
        ("anchors: [a]\ntags: {a: red}", "an anchor too"),
        ("bias: {per_metre: 1.01}", "small numbers"),
        ("", "names no radio"),
    ],
)
def test_a_faulty_anchors_file_is_refused(file, text, cause):
    with pytest.raises(CalibrationError, match=cause):
        read_radios(file(text))


@pytest.mark.parametrize("order", [(4, 0, 1, 2, 3), (0, 1, 4, 2, 3), (0, 1, 2, 3, 4)])
def test_a_sigma_column_counts_wherever_it_is(tmp_path, order):
    rows = [("stamp", "tag", "other", "range", "sigma")]
    rows += [(f"{10 + i / 10}", "red", "std1", "7.5", "0.05") for i in range(5)]
    (tmp_path / "r.csv").write_text("\n".join(",".join(row[i] for i in order) for row in rows))
    ranges = read_ranges(tmp_path / "r.csv", [])
    assert (set(ranges.sigmas), set(ranges.metres), ranges.names) == (
        {0.05},
        {7.5},
        ["red", "std1"],
    )


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("stamp,tag,other,sigma", "10.5,red,mast,0.05", "no column for range"),
        ("stamp,tag,range", "10.5,red,7.5", "no column for other"),
        ("stamp,tag,other,range", f"10.5,red,{'m' * 100_000},7.5", "line 2: it is past the limit"),
        ("stamp,tag,other,range", f"10.5,red,{'m' * 2000},7.5", "line 2: a cell is past the limit"),
    ],
    ids=["range", "other", "line", "cell"],
)
def test_a_missing_column_or_an_endless_name_is_named(tmp_path, header, row, cause):
    (tmp_path / "r.csv").write_text(f"{header}\n{row}\n")
    with pytest.raises(RecordingError, match=cause):
        read_ranges(tmp_path / "r.csv", [])
