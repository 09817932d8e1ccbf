"""The two real flights over DDS, each time with another fault. The benchmark flies them whole."""

import re
import signal
import subprocess
from contextlib import contextmanager

from mishaps import FLIGHTS, verdict
from ros.air import AIR, NoNamespaces, far_host


class Outing:
    """A server, and an agent and a player for each flight. Each agent has a folder of its own."""

    def __init__(self, bench, data, seconds=None, air=None, out=None):
        self.bench, self.data, self.seconds, self.air = bench, data, seconds, air
        self.out = out or bench.folder / "server"
        self.agents, self.players, self._folders, self._started = {}, {}, [], []
        self.server = None

    def start_server(self):
        peers = {"ROS_STATIC_PEERS": AIR} if self.air else {}
        self.server = self.bench.start("server", "--out", self.out, **peers)
        self.bench.until(lambda: " reads " in self.server.log)

    def kill_and_restart_server(self):
        self.server.signal(signal.SIGKILL)
        self.server.child.wait()
        self.server.child.returncode = 0  # or the bench would take it for a failure
        self.start_server()
        assert "continues" in self.server.log

    def start_agents(self, keys=tuple(FLIGHTS), name=None):
        for key in keys:
            sensors = self.data / "euroc" / FLIGHTS[key] / "mav0"
            files = [f"--calibration={sensors / each}/sensor.yaml" for each in ("cam0", "imu0")]
            self._folders.append(self.bench.folder / f"agent{len(self._folders)}")
            self.agents[key] = self._start(
                *(
                    "agent",
                    "--name",
                    name or key,
                    *files,
                    *_topics(key),
                    "--out",
                    self._folders[-1],
                ),
                *(
                    "--ros-args",
                    "-p",
                    "image_queue:=1000",
                ),  # a slow machine lags, and drops nothing
            )
            self._started.append(self.agents[key])
        self.bench.until(lambda: all(" reads " in self.agents[key].log for key in keys))

    def play(self, keys=tuple(FLIGHTS), start_s=0, seconds=None):
        for key in keys:
            length = ["--duration", seconds or self.seconds] if seconds or self.seconds else []
            flight = self.data / "euroc" / FLIGHTS[key]
            self.players[key] = self._start(
                "play", flight, *_topics(key), "--start", start_s, *length
            )

    def wait_for_the_map(self):
        self.bench.until(lambda: any("now in map" in each.log for each in self.agents.values()))

    def land(self):
        self.bench.finish(*self.players.values())
        self.bench.finish(*self.agents.values(), stop=signal.SIGINT)
        self.bench.finish(self.server, stop=signal.SIGINT)
        made = sum(int(re.search(r"made (\d+) keyframes", each.log)[1]) for each in self._started)
        return verdict(self.data, self.out, made, *self._folders)

    def _start(self, *arguments):
        return self.air.start(self.bench, *arguments) if self.air else self.bench.start(*arguments)


def _topics(key):
    return "--image-topic", f"/{key}/image", "--imu-topic", f"/{key}/imu"


def take_off(outing, name=None):
    outing.start_server()
    outing.start_agents(name=name)
    outing.play()
    outing.wait_for_the_map()
    return outing


def clean(bench, data, seconds=None):
    return take_off(Outing(bench, data, seconds)).land()


def bad_link(bench, data, seconds=None, loss=0.0, delay_s=0.0, partition_s=0.0):
    with far_host() as air:
        air.loss, air.delay_s = loss, delay_s
        outing = take_off(Outing(bench, data, seconds, air))
        if partition_s:
            air.cut = True
            bench.pause(partition_s)
            air.cut = False
            if partition_s > 8:  # or DDS has found a way round the link
                assert "has left" in outing.server.log
        outcome = outing.land()
    assert air.bytes_carried > 10_000 * outcome.keyframes
    return outcome


def late_server(bench, data, seconds=None):
    outing = Outing(bench, data, seconds)
    outing.start_agents()
    outing.play()
    bench.finish(*outing.players.values())
    outing.start_server()
    bench.until(lambda: outing.server.log.count("has joined") == 2)
    return outing.land()


def killed_server(bench, data, seconds=None, flown_s=(4.0, 3.3, 2.1)):
    outing = take_off(Outing(bench, data, seconds))
    for pause_s in flown_s:
        bench.pause(pause_s)
        outing.kill_and_restart_server()
    return outing.land()


def rebooted_agent(bench, data):
    """Red is switched off after 5 s, and on again a second later."""
    outing = Outing(bench, data)
    outing.start_server()
    outing.start_agents()
    outing.play(["blue"])
    outing.play(["red"], seconds=5)
    bench.finish(outing.players["red"])
    bench.finish(outing.agents["red"], stop=signal.SIGINT)
    outing.start_agents(["red"])
    outing.play(["red"], start_s=6)
    return outing.land()


def twins(bench, data):
    outing = take_off(Outing(bench, data), name="uav")
    outcome = outing.land()
    assert "two agents are named uav" in outing.server.log
    return outcome


def full_disk(bench, data):
    """The server's disk fills, and ten seconds later some of it is freed."""
    with _small_disk(bench.folder / "disk") as disk:
        outing = take_off(Outing(bench, data, out=disk / "out"))
        subprocess.run(["dd", "if=/dev/zero", f"of={disk}/ballast"], stderr=subprocess.DEVNULL)
        bench.until(lambda: "disk is full" in outing.server.log)
        bench.pause(10)
        (disk / "ballast").unlink()
        return outing.land()


@contextmanager
def _small_disk(folder):
    folder.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", folder]).returncode:
        raise NoNamespaces("this user may not mount a tmpfs")
    try:
        yield folder
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)
