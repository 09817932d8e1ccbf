import subprocess
import sys
from pathlib import Path

import pytest

from flock_slam.report.scores import score_folder

TABLES = Path(__file__).resolve().parents[2] / "benchmarks/tables.py"

# Holds 200 MB, and answers with the truth moved by 0.1 m up and down in turn.
OUTSIDER = """
import sys, time, numpy as np
rows = np.loadtxt(sys.argv[1] + "/mav0/state_groundtruth_estimate0/data.csv", delimiter=",")
rows[:, 0] /= 1e9
rows[:, 3] += 0.1 * (-1) ** np.arange(len(rows))
np.savetxt(sys.argv[2], rows[:, [0, 1, 2, 3, 5, 6, 7, 4]], "%.7f")
ballast = np.ones(25_000_000)
time.sleep(0.5)
"""


def tables(*arguments):
    command = [sys.executable, TABLES, *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600)


def rows(markdown, case):
    """Each row of `case`, by column title."""
    found = []
    for block in markdown.split("\n\n"):
        cells = [line.strip("| ").split(" | ") for line in block.splitlines()]
        found += [dict(zip(cells[0], row, strict=True)) for row in cells if row[0] == case]
    return found


def test_tables_give_our_scores_and_an_outside_commands_beside_them(flock_slam, tmp_path):
    scenario = tmp_path / "short.yaml"
    scenario.write_text("flights: {V1_02_medium: {waypoints: [[0, 0, 1], [2, 1, 2], [4, 0, 1]]}}")
    flock_slam("simulate", scenario, "--jpeg", "--out", tmp_path / "euroc")
    (tmp_path / "outsider.py").write_text(OUTSIDER)
    (tmp_path / "yardstick.py").write_text("print(4.0)")
    done = tables(
        *("euroc", "--only", "V1_02", "--euroc", tmp_path / "euroc", "--keep", tmp_path / "kept"),
        *("--yardstick", tmp_path / "yardstick.py"),
        *("--outside", f"fake={sys.executable} {tmp_path}/outsider.py {{recording}} {{out}}"),
        *("--outside", "broken=false {recording}"),
    )
    assert done.returncode == 1 and "Failed: V1_02, broken" in done.stdout, done.stderr
    accuracy, cost, outside = rows(done.stdout, "V1_02")
    final = score_folder(tmp_path / "kept/euroc/V1_02").agents["V1_02"].estimates["final"]
    assert accuracy["Final"] == f"{final.ate_m:.3f}"
    ratio = float(cost["Agent, ms a frame"]) / 4
    assert float(cost["Agent ÷ yardstick"]) == pytest.approx(ratio, abs=0.02)
    assert float(cost["Up, kB/s"]) > 1
    assert outside["ATE, m"] == "0.100" and 200 < float(outside["Memory, MB"]) < 350


def test_a_flight_is_rendered_once_for_each_scenario(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(TABLES.parent)
    import renders

    def render(seed):
        scenario = tmp_path / "line.yaml"
        flights = "flights: {a: {waypoints: [[0, 0, 1], [1, 0, 1]]}}"
        scenario.write_text(f"seed: {seed}\nworld: {{clutter: 0}}\n{flights}")
        path = renders.cached_flights(str(scenario), ["a"], tmp_path, tmp_path, 0.1)["a"]
        assert (path / "mav0/cam0/data.csv").is_file()
        return "rendering" in capsys.readouterr().err

    assert [render(1), render(1), render(2)] == [True, False, True]
    monkeypatch.setattr(renders, "RENDERER_VERSION", renders.RENDERER_VERSION + 1)
    assert render(1)
