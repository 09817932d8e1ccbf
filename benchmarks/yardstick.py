"""Print what a plain OpenCV tracker costs on a EuRoC folder, in CPU milliseconds a frame.

Other costs are given as multiples of this one, which carry over between machines. So the work that
it does must never change: one thread decodes each image, follows up to 200 corners into it and back
by pyramidal Lucas-Kanade, and detects new ones when fewer than 150 are left.

  python benchmarks/yardstick.py MH_01_easy
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from time import process_time

import cv2
import numpy as np

_MOST_CORNERS, _FEWEST_CORNERS = 200, 150
_QUALITY, _SPACING_PX = 0.01, 15
_ROUND_TRIP_PX = 1.0


class PlainTracker:
    def __init__(self) -> None:
        self.corners = np.zeros((0, 2), np.float32)
        self._image: np.ndarray | None = None

    def step(self, image: np.ndarray) -> None:
        if self.corners.size:
            self._follow(image)
        if len(self.corners) < _FEWEST_CORNERS:
            self._detect(image)
        self._image = image

    def _follow(self, image: np.ndarray) -> None:
        there, status, _ = cv2.calcOpticalFlowPyrLK(self._image, image, self.corners, None)
        returned = cv2.calcOpticalFlowPyrLK(image, self._image, there, None)[0]
        came_home = np.all(abs(returned - self.corners) < _ROUND_TRIP_PX, axis=1)
        self.corners = there[came_home & status.ravel().astype(bool)]

    def _detect(self, image: np.ndarray) -> None:
        wanted = _MOST_CORNERS - len(self.corners)
        if (new := cv2.goodFeaturesToTrack(image, wanted, _QUALITY, _SPACING_PX)) is not None:
            self.corners = np.vstack([self.corners, new.reshape(-1, 2)])


def cpu_ms_a_frame(files: Sequence[Path]) -> float:
    cv2.setNumThreads(1)
    tracker, began_s = PlainTracker(), process_time()
    for file in files:
        if (image := cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)) is None:
            raise SystemExit(f"error: {file} is not an image")
        tracker.step(image)
    return (process_time() - began_s) * 1e3 / len(files)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recording", type=Path, help="the folder that holds mav0")
    recording = parser.parse_args().recording
    if not (files := sorted(recording.glob("mav0/cam0/data/*"))):
        parser.error(f"{recording} has no images in mav0/cam0/data")
    print(round(cpu_ms_a_frame(files), 2))


if __name__ == "__main__":
    main()
