from pathlib import Path

import cv2
import numpy as np

from flock_slam.cli.named import one_for_each


def test_a_mask_with_no_name_serves_every_agent_that_has_none():
    masks = one_for_each("--mask", ["all.png", "b=own.png"], ["a", "b", "c"])
    assert masks == {"a": Path("all.png"), "b": Path("own.png"), "c": Path("all.png")}


def test_run_gives_the_mask_to_its_agent(flock_slam, data, tmp_path):
    cv2.imwrite(str(tmp_path / "mask.png"), np.full((48, 75), 255, np.uint8))
    flight, mask = f"red={data / 'euroc/V1_01_still'}", f"red={tmp_path / 'mask.png'}"
    options = "--mask", mask, "--no-server", "--out", tmp_path / "out"
    done = flock_slam("run", flight, *options, check=False)
    assert done.returncode and "agent red: the mask is 75x48" in done.stderr
