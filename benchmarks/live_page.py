"""How far the live page lags behind real flights, and what it costs the server.

    python benchmarks/live_page.py MH_01_flight MH_03_flight [--pictures DIR]

The recordings are played in real time, with the page open in Chromium. The lag runs from a player
sending an image until the page shows its UAV where it was then, or later. The page's cost is the
CPU of the server's web and listening threads, and of all that its main thread does for the page.
"""

import argparse
import re
import signal
import sys
import time
from functools import wraps
from pathlib import Path
from tempfile import TemporaryDirectory

from flock_slam.threads import pin_threads

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

LAG_LIMIT_S, CPU_LIMIT = 1.0, 0.05
WATCH = """() => {
  window.seen = [];
  new MutationObserver((changes) => changes.forEach(({ target: { dataset } }) =>
    dataset.stamp && seen.push([dataset.name, Date.now() / 1000, +dataset.stamp])
  )).observe(document.getElementById("uavs"), { subtree: true, attributeFilter: ["data-stamp"] });
}"""


def serve() -> None:
    """`flock-slam server`, with a stopwatch on each thing that only the page needs."""
    from flock_slam.cli.main import main
    from flock_slam.report.board import Board
    from flock_slam.ros.common.loop import Loop
    from flock_slam.ros.server.node import ServerNode
    from flock_slam.runtime.web import _Handler

    spent_s = []

    def timed(function):
        @wraps(function)
        def call(*arguments):
            before_s = time.thread_time()
            try:
                return function(*arguments)
            finally:
                spent_s.append(time.thread_time() - before_s)

        return call

    for name in ("note_heard", "note_link", "note_image", "note_problems", "note_map"):
        setattr(Board, name, timed(getattr(Board, name)))
    _Handler.handle_one_request = timed(_Handler.handle_one_request)
    turn, finish = Loop.turn, ServerNode._finish

    def timed_turn(loop, timeout_s):
        (turn if loop.serving else timed(turn))(loop, timeout_s)

    def tell(node, out):
        print(f"the page took {sum(spent_s):.3f} s", flush=True)
        finish(node, out)

    Loop.turn, ServerNode._finish = timed_turn, tell
    main()


def fly(recordings: list[Path], pictures: Path | None) -> bool:
    import numpy as np
    from browsing import PHONE, chromium
    from ros.harness import private_bench
    from ros_latency import cpu_s

    from flock_slam.recordings.formats.euroc import euroc_root
    from flock_slam.recordings.opening import open_recording

    names = [f"uav{index + 1}" for index in range(len(recordings))]
    with (
        TemporaryDirectory() as logs,
        private_bench(Path(logs)) as bench,
        chromium(sys.exit) as browser,
    ):
        out = (pictures or Path(logs)) / "result"
        server = bench.start("server", "--out", out, "--web", 0, program=(sys.executable, __file__))
        agents = []
        for name, folder in zip(names, recordings, strict=True):
            files = [
                f"--calibration={euroc_root(folder)}/{x}/sensor.yaml" for x in ("cam0", "imu0")
            ]
            agents.append(bench.start("agent", "--name", name, *files, "--out", out))
        bench.until(lambda: all(" reads " in each.log for each in (server, *agents)))
        url = re.search(r"live page is at (\S+)", server.log)[1]
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.goto(url)
        page.evaluate(WATCH)
        players = [
            bench.start("play", folder, "--name", name, "--out", out)
            for name, folder in zip(names, recordings, strict=True)
        ]
        bench.until(lambda: all("playing" in each.log for each in players))
        before_s = cpu_s(server)
        bench.until(lambda: any("played" in each.log for each in players))
        if pictures:
            page.screenshot(path=pictures / "live.png")
        bench.finish(*players)
        server_s, seen = cpu_s(server) - before_s, page.evaluate("seen")
        if pictures:
            page.close()
            page = browser.new_page(**PHONE, device_scale_factor=2)
            page.goto(url)
            bench.pause(2.0)
            page.screenshot(path=pictures / "live_phone.png", full_page=True)
        page.close()
        bench.finish(*agents, stop=signal.SIGINT)
        bench.finish(server, stop=signal.SIGINT)
        page_s = float(re.search(r"the page took (\S+) s", server.log)[1])
        starts_s = [float(re.search(r"\[([\d.]+)\].* playing", each.log)[1]) for each in players]

    worst_s = 0.0
    for name, folder, start_s in zip(names, recordings, starts_s, strict=True):
        recording = open_recording(folder)
        first_s = min(recording.frame_stamps_ns[0], recording.imu.stamps_ns[0]) / 1e9
        shown_s, stamps_s = np.array([row[1:] for row in seen if row[0] == name]).T
        sent_s = stamps_s - first_s + start_s
        # Just before each update, the page is as far behind as it gets.
        lags_s = (shown_s[1:] - sent_s[:-1])[stamps_s[:-1] < stamps_s[-1]]
        median_s, high_s, most_s = np.percentile(lags_s, (50, 95, 100))
        worst_s = max(worst_s, most_s)
        print(
            f"{name}: lag {median_s:.2f} s median, {high_s:.2f} s at the 95th percentile, "
            f"{most_s:.2f} s at worst (under {LAG_LIMIT_S:g} s)"
        )
    share = page_s / (server_s - page_s)
    print(
        f"the page adds {page_s:.2f} s to {server_s - page_s:.1f} s of the server's CPU, ", end=""
    )
    print(f"{share:.1%} (at most {CPU_LIMIT:.0%}); the optimiser's process is not counted")
    return worst_s < LAG_LIMIT_S and share <= CPU_LIMIT


if __name__ == "__main__":
    pin_threads()
    if sys.argv[1:2] == ["server"]:
        serve()
    else:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("recordings", type=Path, nargs="+", help="EuRoC folders")
        parser.add_argument("--pictures", type=Path, help="keep screenshots and the result here")
        sys.exit(not fly(**vars(parser.parse_args())))
