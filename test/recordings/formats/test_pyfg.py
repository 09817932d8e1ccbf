import numpy as np
import pytest

from flock_slam.model.errors import RecordingError
from flock_slam.recordings.formats.pyfg import read_pyfg

GRAPH = """\
VERTEX_SE2 0.0 A9 5 5 1
VERTEX_SE2 0.0 A10 5 6 1
VERTEX_SE2 0.0 A11 5 7 1
VERTEX_SE2 0.0 B0 1 1 0
VERTEX_XY L0 3 3
VERTEX_XY:PRIOR 0.0 L0 3 3 1 0 1
EDGE_SE2 0.0 A9 A10 1 0 1.5707963 0.01 0 0 0.04 0 0.09
EDGE_SE2 0.0 A10 A11 2 0 0 0.01 0 0 0.04 0 0.09
EDGE_SE2 0.0 A9 B0 1 1 0 1 0 0 1 0 1
EDGE_SE2_XY 0.0 A11 L0 0 4 1 0 1
EDGE_RANGE 0.0 A10 L0 4.5 0.25
"""


def test_edges_become_odometry_closures_and_ranges(tmp_path):
    (tmp_path / "g.pyfg").write_text(GRAPH)
    graph = read_pyfg(tmp_path / "g.pyfg", warnings := [])
    problem, a = graph.problem, graph.problem.tracks[0]
    assert problem.planar and problem.names == ["A", "B", "L0"] and problem.anchors["L0"] is None
    assert np.allclose(a.path.positions, [[0, 0, 0], [1, 0, 0], [1, 2, 0]], atol=1e-6)
    assert np.allclose(np.diag(a.covariances[0])[2:5], [0.09, 0.01, 0.04])
    assert [(each.a, each.b) for each in problem.closures] == [(0, 1), (0, 2)]
    assert problem.spans.stamps_ns[0, 0] == a.path.stamps_ns[1] > a.path.stamps_ns[0]
    assert problem.spans.sigmas.tolist() == [0.5] and not graph.stamps_ns[0].any()
    assert "VERTEX_XY:PRIOR" in warnings[0]


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("A10 L0", "A10 L7", "line 11: no VERTEX line declares L7"),
        ("4.5 0.25", "4.5", "line 11: EDGE_RANGE takes 5 values"),
        ("4.5 0.25", "-4.5 0.25", "negative"),
        ("2 0 0 0.01", "2 0 0 -0.01", "line 8: .*positive covariance"),
        ("VERTEX_SE2", "VERTEX", "is it a pyfg file"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, cause):
    (tmp_path / "g.pyfg").write_text(GRAPH.replace(old, new))
    with pytest.raises(RecordingError, match=cause):
        read_pyfg(tmp_path / "g.pyfg", [])
