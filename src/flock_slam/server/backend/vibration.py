"""Learns how noisy each accelerometer is in flight, direction by direction.

Rotor vibration aliases into slow errors that no data sheet shows, several times larger along some
axes than along others. Trusting all axes alike costs one or two per cent of scale.
"""

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.server.backend.problem import Link, States
from flock_slam.server.mapping.local_ba import MotionFactor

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
            residual, dt = MotionFactor(link, states.bias[link.a]).residual(states), link.seconds
            # Two independent readings of the noise, of which the free velocity has absorbed one.
            mean, slope = residual[3:6], np.sqrt(12.0) * (residual[6:9] / dt - 0.5 * residual[3:6])
            total = total + _INFLATION * (np.outer(mean, mean) + np.outer(slope, slope)) / dt
            count += 1
    return total / count + floor
