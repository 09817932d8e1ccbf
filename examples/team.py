"""A team over your own transport, which need only carry bytes: python team.py RECORDING..."""

import heapq
import sys

import flock_slam as fs

recordings = {f"uav{n}": fs.open_recording(path) for n, path in enumerate(sys.argv[1:])}
agents = {name: fs.Agent(name, each.rig) for name, each in recordings.items()}
server = fs.Server()


def exchange(now_ns):
    """Your sockets or radios go between `encode` and `decode`. Packets may be lost or repeated."""
    for agent in agents.values():
        for packet in map(fs.encode, agent.outgoing(now_ns, images=True)):
            server.receive(fs.decode_uplink(packet))
    for answer in (*server.feedback(now_ns), *server.corrections()):
        agents[answer.agent].receive(fs.decode_downlink(fs.encode(answer)))
    while job := server.next_job():
        server.finish_job(fs.solve(job))  # in real time, solve in another process


def frames(name):
    first_ns = int(recordings[name].frame_stamps_ns[0])
    return ((frame.stamp_ns - first_ns, name, frame) for frame in recordings[name].frames())


for now_ns, name, frame in heapq.merge(*map(frames, agents)):
    until_ns = agents[name].imu_wanted_ns(frame.stamp_ns) + 20_000_000
    agents[name].add_imu(recordings[name].imu.between(until_ns - 10**9, until_ns))  # may overlap
    agents[name].process(frame)
    exchange(now_ns)
for agent in agents.values():
    agent.finish()
server.request_optimisation()
exchange(now_ns)
for run in server.result().trajectories:
    print(run.agent, "is in map", run.map_id, "and ends at", *run.frames.positions[-1].round(3))
