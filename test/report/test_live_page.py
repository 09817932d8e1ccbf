"""The live page, from its own web server on loopback, in headless Chromium."""

from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlsplit

import made_up
import numpy as np
import pytest
from browsing import PHONE, cut_off, drawn
from playwright.sync_api import expect

from flock_slam.model.results import MappedTrajectory, MapResult
from flock_slam.report.board import Board, Health
from flock_slam.report.palette import colour
from flock_slam.report.pictures import jpeg_of
from flock_slam.runtime.web import WebServer

MARKUP = '<img src="x" onerror="document.title=1">'
PATIENCE_MS = 60_000


def result_of(**map_ids):
    nothing, runs = made_up.spiral(1), []
    nothing = replace(nothing, stamps_ns=nothing.stamps_ns[:0], poses=nothing.poses[:0])
    for index, (name, map_id) in enumerate(map_ids.items()):
        path = made_up.spiral(20, 200_000_000, phase=7.0 * index)
        runs.append(MappedTrajectory(name, 0, map_id, np.eye(4), nothing, path, nothing))
    points = np.random.default_rng(0).uniform(-4, 4, (500, 3))
    return MapResult(tuple(runs), points, np.zeros(500, int), (), ())


def health(state="tracking", message="tracking", **more):
    level = "ok" if state == "tracking" else "warn"
    return {
        "tracking": Health(level, message, {"state": state, "tracks": "140", "restarts": "0"}),
        "link": Health("ok", "connected", {"unacknowledged_keyframes": "3"}),
        **more,
    }


@pytest.fixture
def station():
    """A board whose clock stands still, on a web server."""
    time = SimpleNamespace(now_s=100.0)
    board = Board(lambda: time.now_s)
    with closing(WebServer("127.0.0.1", 0, board)) as web:
        yield board, web, time


def test_the_page_follows_a_team_on_a_phone_and_outlives_its_server(browser, station):
    (board, web, time), problems = station, []
    expect.set_options(timeout=PATIENCE_MS)
    page = browser.new_context(**PHONE).new_page()
    page.on("pageerror", problems.append)
    page.on("request", lambda each: each.url.startswith(web.url) or problems.append(each.url))
    page.goto(web.url)
    expect(page.locator("#uavs")).to_have_text("No UAV has been heard yet.")

    for name in ("red", "blue"):
        board.note_heard(name)
        board.note_health(name, health())
    board.note_link("red", 2, 57.3)
    jpeg = np.frombuffer(jpeg_of(made_up.frames()[0].image), np.uint8)
    board.note_image(SimpleNamespace(agent="red", jpeg=jpeg))
    board.note_map(result_of(red=0, blue=1))
    red, blue = (page.locator(f".uav[data-name={name}]") for name in ("red", "blue"))
    cells = ["tracking140 tracks", "connected57 kB/s", "map 0alone", "3 on board2 at the server"]
    expect(red.locator("dd")).to_have_text(cells)
    expect(red.locator("img")).to_have_js_property("naturalWidth", 96)
    expect(blue.locator("figure")).to_have_text("no view yet")
    expect(page.get_by_role("button", name="Map 1")).to_be_visible()
    assert drawn(page, colour(0)) and not drawn(page, colour(1))

    board.note_map(result_of(red=0, blue=0))
    expect(page.get_by_role("button", name="Map 1")).to_have_count(0)
    expect(blue.locator(".map-cell dd")).to_have_text("map 0with red")
    assert drawn(page, colour(0)) and drawn(page, colour(1))

    # Only what is newer than its keyframes carries a UAV's path on.
    board.note_position("red", 0, made_up.FIRST_NS, (9.0, 9.0, 9.0))
    board.note_position("red", 0, made_up.FIRST_NS + 10**10, (1.0, 2.0, 1.0))
    expect(red).to_have_attribute("data-stamp", str((made_up.FIRST_NS + 10**10) / 1e9))
    assert page.evaluate("vehicles[0].trail") == [[1, 2, 1]]

    time.now_s += 7.0
    board.note_heard("red")
    board.note_health("red", health("lost", "lost: no images", load=Health("warn", MARKUP, {})))
    expect(red.locator(".tracking-cell .error")).to_have_text("lostno images")
    expect(red.locator("li")).to_have_text(f"load: {MARKUP}")
    expect(red.locator("figcaption")).to_have_text("7 s ago")
    expect(blue.locator(".link-cell .error")).to_have_text("silentfor 7 s")
    expect(blue.locator(".tracking-cell b")).to_have_text("unknown")
    assert cut_off(page) == [] and page.locator("img[src=x]").count() == 0

    web.close()
    expect(page.locator("#warnings")).to_contain_text("The server does not answer.")
    assert drawn(page, colour(1))
    again = Board()
    again.note_map(result_of(green=0))
    with closing(WebServer("127.0.0.1", urlsplit(web.url).port, again)):
        expect(page.locator("#map-legend")).to_have_text("green")
        expect(page.locator(".uav")).to_have_count(1)
        expect(page.locator("#warnings")).to_be_hidden()
        page.context.close()
    assert not problems


@pytest.mark.parametrize(
    ("method", "path", "host", "status"),
    [
        ("GET", "/team.json?1", "localhost:80", 200),
        ("GET", "/map.json", "[::1]:80", 200),
        ("GET", "/team.json", "elsewhere.invalid", 403),
        ("GET", "/map.flock", "localhost", 404),
        ("GET", "/view/nobody.jpg", "localhost", 404),
        ("POST", "/team.json", "localhost", 501),
    ],
)
def test_it_only_answers_its_own_machine_and_only_reads(station, method, path, host, status):
    with closing(HTTPConnection("127.0.0.1", urlsplit(station[1].url).port)) as connection:
        connection.request(method, path, headers={"Host": host})
        assert connection.getresponse().status == status
