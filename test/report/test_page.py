"""The report, opened from disk in headless Chromium."""

from dataclasses import replace

import made_up
import numpy as np
import pytest
from browsing import PHONE, cut_off, drawn

from flock_slam.model.results import Junction
from flock_slam.model.settings import Settings
from flock_slam.report.page import write_report
from flock_slam.report.palette import colour
from flock_slam.report.records import CameraView, FlightRecord, RunRecord
from flock_slam.report.scores import score_folder

MARKUP = '</script><img src="x" onerror="document.title=1"> & "'


def make_report(folder, with_truth=True, with_server=True):
    """Agents `red` and `bleu_é` share a map, and `lone` has its own."""
    flights = {}
    for index, (name, map_id) in enumerate({"red": 0, "bleu_é": 0, "lone": 2}.items()):
        truth = made_up.spiral(100, phase=7.0 * index)
        estimate = made_up.moved(truth, np.eye(4), 0.02, seed=index)
        flights[name] = map_id, estimate, truth if with_truth else None
    result, summary = made_up.write_result(folder, flights)
    red, blue = flights["red"][1], flights["bleu_é"][1]
    ends = "red", red.stamps_ns[40], red.positions[40], "bleu_é", blue.stamps_ns[20]
    merge = Junction(0, *ends, blue.positions[20])
    result = replace(result, merges=(merge,), loops=(replace(merge, position=red.positions[0]),))
    for entry in summary["agents"].values():
        entry |= {"poses": 100, "duration_s": 5.0, "cpu_ms_per_frame": 5.0}
        entry |= {"bytes_up": 150_000, "bytes_down": 50_000, "matches_to_other_agents": 7}
    summary["warnings"] = [MARKUP]
    trail = [(np.arange(2), np.array([[10.0, 10.0], [50.0, 30.0]]) + step) for step in range(3)]
    view = CameraView(2.5, made_up.frames()[0].image, np.array([1, 30]), trail)
    traffic, stages = ([30_000] * 5, [10_000] * 5), {"tracking": 0.3, "filter": 0.2}
    records = [
        FlightRecord(name, MARKUP, made_up.FIRST_NS, 5.0, 100, stages, *traffic, view)
        for name in flights
    ]
    server_s = {"optimisation": 1.5} if with_server else None
    scores = score_folder(folder)
    write_report(folder, RunRecord(summary, records, result, scores, server_s, Settings()))
    return scores


@pytest.fixture
def visit(browser, tmp_path):
    """Opens the report, moved away from its result; it must fetch nothing and raise nothing."""
    page, problems = browser.new_context(offline=True).new_page(), []
    address = (tmp_path / "alone.html").as_uri()
    page.on("pageerror", problems.append)
    page.on("console", lambda each: each.type == "error" and problems.append(each.text))
    page.on("request", lambda each: each.url == address or problems.append(each.url))

    def go(**options):
        scores = make_report(tmp_path / "result", **options)
        (tmp_path / "result/report.html").rename(tmp_path / "alone.html")
        page.goto(address)
        return page, scores

    yield go
    page.context.close()
    assert not problems


def test_the_map_draws_each_agent_in_its_own_map_and_turns(visit):
    page, _ = visit()
    before = drawn(page, colour(0))
    assert len(before) > 200 and len(drawn(page, colour(1))) > 200 and not drawn(page, colour(2))
    assert drawn(page, "#ff5c7a") and drawn(page, "#ffe066")
    page.get_by_label("Loops and merges").uncheck()
    assert not drawn(page, "#ff5c7a") and not drawn(page, "#ffe066")
    page.locator("canvas").drag_to(page.locator("canvas"), target_position={"x": 400, "y": 250})
    assert len(set(drawn(page, colour(0))) & set(before)) < len(before) / 2
    page.get_by_role("button", name="Map 2").click()
    assert len(drawn(page, colour(2))) > 200 and not drawn(page, colour(0))


def test_each_section_shows_the_runs_figures(visit):
    page, scores = visit()
    team_row = page.locator("#accuracy tr", has_text="red + bleu_é").inner_text()
    assert f"{scores.teams[0].estimates['final'].ate_m:.3f}" in team_row
    assert page.locator("#accuracy polyline").count() == 3 * 3 + 2
    assert "red: 10 kept, 10 culled" in page.text_content("#keyframes")
    assert "red at 2.0 sbleu_é at 1.0 s" in page.text_content("#keyframes table")
    assert page.locator("#traffic polyline").count() == 2 * 3
    assert "red: 5.0 ms a frametracking3.00filter2.00" in page.text_content("#time")
    assert page.locator("#agents tr").nth(1).inner_text().split()[-3:] == ["30.0", "10.0", "7"]
    assert page.eval_on_selector_all("img", "all => all.map(e => e.naturalWidth)") == [96] * 3


def test_text_from_users_stays_text(visit):
    page, _ = visit()
    assert page.inner_text("#warnings li") == page.text_content("#agents code") == MARKUP
    assert page.title() == "flock_slam: red, bleu_é, lone"
    assert page.locator("img[src=x]").count() == 0


def test_a_run_with_no_truth_and_no_server_says_so_and_fits_a_phone(visit):
    page, _ = visit(with_truth=False, with_server=False)
    assert "red has no truth" in page.inner_text("#accuracy")
    assert "no server" in page.inner_text("#traffic")
    page.set_viewport_size({"width": 390, "height": 800})
    assert drawn(page, colour(0))
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_a_phone_shows_every_column_and_two_fingers_zoom(browser, tmp_path):
    make_report(tmp_path)
    with browser.new_context(offline=True, **PHONE) as context:
        page = context.new_page()
        page.goto((tmp_path / "report.html").as_uri())
        page.locator("canvas").scroll_into_view_if_needed()
        box, touch = page.locator("canvas").bounding_box(), context.new_cdp_session(page)
        before, y = np.ptp(np.array(drawn(page, colour(0))) % box["width"]), box["y"] + 150
        for kind, half in (("touchStart", 100), ("touchMove", 75), ("touchMove", 50)):
            fingers = [{"x": 180 + side * half, "y": y, "id": side + 1} for side in (-1, 1)]
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        after = np.ptp(np.array(drawn(page, colour(0))) % box["width"])
        assert after == pytest.approx(before / 2, rel=0.25)
        page.eval_on_selector_all("details", "all => all.forEach((each) => (each.open = true))")
        assert page.locator(".table").count() == 3 and cut_off(page) == []
