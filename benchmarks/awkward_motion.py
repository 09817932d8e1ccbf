"""Motions that trouble an estimator: a long stop, a gentle lift-off, a start at steady speed."""

from pathlib import Path

import numpy as np
from alterations import Alteration, Copy
from scipy.spatial.transform import Rotation

from flock_slam.model.samples import NS_PER_S, ImuSamples, Trajectory
from flock_slam.recordings.formats.euroc import write_euroc
from flock_slam.sim.imu import synthesise_imu
from flock_slam.sim.motion import Motion
from flock_slam.sim.scenario import FlightPlan, Scenario
from flock_slam.sim.simulation import Flight, Simulation

_REST_S = (21.5, 24.5)  # MH_01_start stands on the ground from before the first to past the second
TURNS = ((9, 1, 1.8), (9.5, 3.5, 1.3), (7, 5, 1.9), (4, 4, 1.4), (3, 1.5, 1.8))
STRAIGHT = tuple((x, 0, 1.5) for x in range(8))
CLIMB = ((5, -1, 0.2, 0), (5, -1, 0.8, 0), (5.3, -1, 1.4, 0))
YAWS_DEG = (45, 100, 170, 225, 270)


def there_and_back(stop_s: float, from_s: float = 0.0) -> Alteration:
    """MH_01_start until it has been put down, `stop_s` more at rest, then the same backwards.

    Run backwards in time, a motion has the same accelerations and the opposite turn rates.
    """

    def alter(copy: Copy) -> None:
        imu, truth, images, first_ns = copy.imu, copy.truth, copy.images, copy.images[0][0]
        start, near, far = (first_ns + round(s * NS_PER_S) for s in (from_s, *_REST_S))
        bias = imu.between(near, far).gyro.mean(axis=0)
        waits = [(far, near), (near, far)] * round(stop_s * NS_PER_S / 2 / (far - near))
        legs, margin_ns = [(start, far), *waits, (far, start)], NS_PER_S // 1000

        def retimed(stamps_ns: np.ndarray) -> list[np.ndarray]:
            """Indices into the original, new stamps, and the direction of time."""
            parts, now_ns = [], start
            for begin, end in legs:
                way = 1 if end > begin else -1
                along_ns = way * (stamps_ns - begin)
                inside = (along_ns >= -margin_ns) & (along_ns < abs(end - begin) - margin_ns)
                rows = np.flatnonzero(inside)[::way]
                parts.append((rows, now_ns + along_ns[rows], np.full(len(rows), way)))
                now_ns += abs(end - begin)
            return [np.concatenate(column) for column in zip(*parts, strict=True)]

        rows, stamps_ns, way = retimed(imu.stamps_ns)
        gyro = bias + way[:, None] * (imu.gyro[rows] - bias)
        copy.imu = ImuSamples(stamps_ns, gyro, imu.accel[rows])
        rows, stamps_ns, _ = retimed(truth.stamps_ns)
        copy.truth = Trajectory(stamps_ns, truth.poses[rows])
        rows, stamps_ns, _ = retimed(np.array([stamp_ns for stamp_ns, _ in images]))
        copy.images = [(int(t), images[row][1]) for t, row in zip(stamps_ns, rows, strict=True)]
        resumed_ns = far + len(waits) * (far - near)
        copy.is_scored = lambda t: (t < far) | (t >= resumed_ns)

    return alter


def lift_off(ramp_s: float) -> Alteration:
    """From rest, straight up and on around a room, reaching 1 m/s in `ramp_s`."""
    turns = tuple((*place, yaw) for place, yaw in zip(TURNS, YAWS_DEG, strict=True))
    return _rendered(FlightPlan(waypoints=CLIMB + turns), ramp_s)


def straight_start(ramp_s: float) -> Alteration:
    """Seven metres in a straight line, then turns. With no `ramp_s` it begins at full speed."""
    return _rendered(FlightPlan(waypoints=STRAIGHT + TURNS, sway=0.1), ramp_s)


def _rendered(plan: FlightPlan, ramp_s: float) -> Alteration:
    def alter(copy: Copy) -> Path:
        scenario = Scenario(flights={"uav": plan})
        simulation = Simulation(scenario)
        flight = simulation.flights["uav"]
        if ramp_s:
            motion = from_rest(flight.motion, ramp_s)
            noise, rng = simulation.rig.imu_noise, np.random.default_rng(0)
            imu = synthesise_imu(motion, scenario.imu, noise, rng)
            stamps_ns = motion.stamps_ns(scenario.camera.rate_hz, NS_PER_S // 20)
            flight = Flight("uav", motion, imu, False, stamps_ns)
        frames = (shot.frame for shot in simulation.shots(flight))
        write_euroc(copy.folder, simulation.rig, flight.imu, frames, flight.truth, "jpg")
        return copy.folder

    return alter


def from_rest(motion: Motion, ramp_s: float, rest_s: float = 2.0, step_s: float = 0.01) -> Motion:
    """The same path, with a rest and a smooth ramp to its speed put in front."""
    length_s = (motion.end_ns - motion.start_ns) / NS_PER_S
    t = np.arange(0.0, rest_s + ramp_s / 2 + length_s - step_s, step_s)
    share = np.clip((t - rest_s) / ramp_s, 0.0, 1.0)
    flown_s = ramp_s * share**3 * (1 - share / 2) + np.maximum(t - rest_s - ramp_s, 0.0)
    at_ns, flown_ns = (motion.start_ns + np.round(s * NS_PER_S).astype(int) for s in (t, flown_s))
    poses = motion.trajectory(flown_ns).poses
    return Motion(at_ns, poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat())
