import json
import re
import shutil
from pathlib import Path

import pytest

from flock_slam.cli.report import report
from flock_slam.model.errors import FlockError
from flock_slam.model.settings import ServerSettings, Settings
from flock_slam.recordings.tum import read_tum
from flock_slam.report.scores import score_folder
from flock_slam.runtime.outputs import write_map
from flock_slam.store.map_store import MapStore

STORE = Path(__file__).parents[1] / "store"


def scene_in(file):
    return json.loads(re.search(r'id="scene">(.*?)</script>', file.read_text())[1])


@pytest.fixture
def ended(tmp_path):
    """What a server leaves that took bravo into alpha's saved map: nothing of the agent's own."""
    shutil.copy(STORE / "version_1" / "map.flock", tmp_path)
    result = MapStore(ServerSettings(), tmp_path / "map.flock").result()
    write_map(tmp_path, result, Settings(), inherited_runs=1)
    return tmp_path


def test_a_servers_folder_gets_a_report_with_the_score_of_eval(ended, flock_slam):
    truth = STORE / "version_1" / "bravo_truth.tum"
    done = flock_slam("report", ended, "--truth", truth)
    assert done.stdout == f"Report: {ended / 'report.html'}\n"
    page, score = (
        (ended / "report.html").read_text(),
        score_folder(ended, {"bravo": read_tum(truth)}),
    )
    assert f"<b>{score.agents['bravo'].estimates['final'].ate_m:.3f} m</b>" in page
    assert "has not ended" not in page and "CPU" not in page
    bravo, alpha = scene_in(ended / "report.html")[0]["agents"]
    assert bravo["final"] and bravo["truth"] and alpha["name"] == "alpha (saved)"


def test_a_killed_servers_journal_gets_one_too_and_stays_as_it_was(tmp_path):
    file = Path(shutil.copy(STORE / "version_1_journal" / "map.flock", tmp_path))
    before = file.read_bytes()
    report(tmp_path)
    assert "has not ended in order" in (tmp_path / "report.html").read_text()
    assert len(scene_in(tmp_path / "report.html")[0]["agents"][0]["final"]) > 30
    assert file.read_bytes() == before and len(list(tmp_path.iterdir())) == 2


def test_a_replays_own_report_is_kept(ended):
    summary = json.loads((ended / "summary.json").read_text())
    summary["agents"]["bravo"]["recording"] = "somewhere"
    (ended / "summary.json").write_text(json.dumps(summary))
    (ended / "report.html").write_text("with CPU and traffic")
    report(ended)
    report(ended, out=ended / "other.html")
    assert (ended / "report.html").read_text() == "with CPU and traffic"
    assert scene_in(ended / "other.html")


def test_mistakes_are_named(ended):
    with pytest.raises(FlockError, match="holds no map.flock"):
        report(ended / "bravo")
    with pytest.raises(FlockError, match="must end in .html"):
        report(ended, out=ended / "map.flock")
    with pytest.raises(FlockError, match="charlie"):
        report(ended, ["charlie=x.tum"])
