"""A recording flown by an agent's odometry alone, to hear what a run would complain of."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import cv2

from flock_slam.model.settings import AgentSettings
from flock_slam.recordings.recording import Recording
from flock_slam.replay.agent_driver import AgentDriver, Flight


@dataclass(frozen=True)
class Trial:
    """How many images were read, how many got a pose, and in how many runs."""

    images: int
    poses: int
    runs: int
    warnings: list[str]


def trial_of(
    recording: Recording, settings: AgentSettings, progress: Callable[[int], object]
) -> Trial:
    """`progress` is told the count of images done."""
    cv2.setNumThreads(1)
    with closing(AgentDriver(Flight("agent0", recording), settings, mapping=False)) as driver:
        while driver.next_ns is not None:
            driver.step()
            progress(driver.frames)
    warnings = driver.agent.take_warnings()
    if not driver.logs:
        warnings.append(
            f"odometry never starts in {driver.frames} images: it needs a few seconds of textured "
            "images and a calibration that fits"
            + ("" if driver.agent.metric else ", and with no IMU it must move")
        )
    elif driver.frames_lost:
        warnings.append(f"{driver.frames_lost} images after odometry's start have no pose")
    return Trial(driver.frames, sum(map(len, driver.logs.values())), len(driver.logs), warnings)
