"""Learns how noisy each accelerometer is in flight, direction by direction.

Rotor vibration aliases into slow errors that no data sheet shows, several times larger along some
axes than along others. Trusting all axes alike costs one or two per cent of scale.
"""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.preintegration import integrate
from flock_slam.model.samples import GRAVITY_M_S2
from flock_slam.server.backend.problem import Link, States

_PRIOR_LINKS = 4  # the last figure weighs as much as this many intervals
# The errors last for about a second, so over one interval they look smaller than they act.
_INFLATION = 2.0


def accel_spectrum(links: list[Link], states: States) -> Array:
    """The accelerometer's noise spectrum (3, 3) that one run's optimised `links` show."""
    floor = links[0].noise.spectra[1]  # what is fitted well must not feed on itself
    last = min((link.accel_spectrum for link in links), key=np.trace)  # one with no clipping
    powers, axes = np.linalg.eigh(last - floor)
    total, count = _PRIOR_LINKS * (axes * np.maximum(powers, 0.0)) @ axes.T, _PRIOR_LINKS
    for link in links:
        if len(link.steps) and not (link.at_rest or link.clipped):
            T, start = states.T_map_imu[link.a], states.velocity[link.a]
            R, p, bias = T[:3, :3].copy(), T[:3, 3].copy(), states.bias[link.a]
            _, v, p = integrate(R, start, p, link.steps, bias, GRAVITY_M_S2)
            mean, shift = states.velocity[link.b] - v, states.T_map_imu[link.b, :3, 3] - p
            # Two independent readings of the noise, of which the free velocity has absorbed one.
            readings = np.array([mean, 12.0**0.5 * (shift / link.seconds - 0.5 * mean)]) @ R
            total, count = total + _INFLATION / link.seconds * readings.T @ readings, count + 1
    return total / count + floor
