import json
import re

import numpy as np
import pytest
from ranged import MAST, error_m, flight, measured, odometry

from flock_slam.cli.fuse import fuse
from flock_slam.model.errors import SettingsError
from flock_slam.model.samples import Trajectory
from flock_slam.recordings.formats.pyfg import read_pyfg
from flock_slam.recordings.formats.ranges import write_ranges
from flock_slam.recordings.tum import read_tum, write_tum
from flock_slam.report.scores import score_folder


def test_a_tum_and_a_kitti_file_end_in_one_frame(tmp_path, flock_slam):
    paths = {"red": flight(), "blue": flight(2.0, (6.0, 1.0, 2.0))}
    write_tum(tmp_path / "red.tum", odometry(paths["red"]))
    np.savetxt(tmp_path / "00.txt", odometry(paths["blue"]).poses[:, :3].reshape(-1, 12))
    np.savetxt(tmp_path / "times.txt", paths["blue"].stamps_ns / 1e9)
    write_ranges(tmp_path / "r.csv", measured(paths, MAST))
    (tmp_path / "a.yaml").write_text("anchors: [mast]")
    flags = "--times blue=times.txt --scale metric --ranges r.csv --anchors a.yaml --out out"
    flock_slam("fuse", "red.tum", "blue=00.txt", *flags.split(), cwd=tmp_path)
    out = tmp_path / "out"
    assert score_folder(out, paths).teams[0].estimates["final"].ate_m < 0.05
    links = json.loads((out / "summary.json").read_text())["ranges"]["links"]
    assert [link["ranges"] for link in links] == [100] * 3
    assert "blue to mast" in (out / "report.html").read_text()


def test_real_ranges_are_fused_with_no_use_of_the_vertices(tmp_path, data):
    file = data / "uwb" / "plaza2.pyfg"
    blind = re.sub(r"(?m)^(VERTEX_SE2 \S+ \S+|VERTEX_XY \S+) \S+ \S+", r"\1 0 0", file.read_text())
    (tmp_path / "g.pyfg").write_text(blind)
    fuse([str(tmp_path / "g.pyfg")], tmp_path / "out")
    graph, found, truths = read_pyfg(file, []), [], []
    for track, stamps_ns, poses in zip(
        graph.problem.tracks, graph.stamps_ns, graph.truth, strict=True
    ):
        found.append(read_tum(tmp_path / "out" / track.name / "final.tum"))
        rows = np.unique(stamps_ns, return_index=True)[1]
        assert np.array_equal(found[-1].stamps_ns, stamps_ns[rows])
        truths.append(Trajectory(stamps_ns[rows], poses[rows]))
    assert error_m(found, truths) < 0.32


def test_a_trajectory_alone_is_refused(tmp_path):
    write_tum(tmp_path / "a.tum", flight())
    with pytest.raises(SettingsError, match="give --ranges"):
        fuse([str(tmp_path / "a.tum")], tmp_path / "out")
    assert not (tmp_path / "out").exists()
