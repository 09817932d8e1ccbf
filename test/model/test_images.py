import cv2
import made_up
import numpy as np
import pytest

from flock_slam.agent.agent import Agent
from flock_slam.model.errors import CalibrationError, ImageError
from flock_slam.model.images import as_grey
from flock_slam.model.rig import Rig
from flock_slam.model.samples import Frame
from flock_slam.model.settings import AgentSettings

GREY = made_up.frames(1)[0].image
FORMS = {
    "bgr": cv2.cvtColor(GREY, cv2.COLOR_GRAY2BGR),
    "bgra": cv2.cvtColor(GREY, cv2.COLOR_GRAY2BGRA),
    "one channel": GREY[..., None],
    "16 bits": GREY.astype(np.uint16) * 257,
    "12 bits in 16": GREY.astype(np.uint16) * 16,
    "int64": GREY.astype(np.int64),
    "floats to 1": GREY / 255,
    "floats to 255": GREY.astype(np.float32),
    "float colour": np.dstack([GREY / 255] * 3),
    "column-major": np.asfortranarray(GREY),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_an_image_gives_the_same_grey(form):
    grey = as_grey(FORMS[form])
    assert grey.dtype == np.uint8 and grey.flags.c_contiguous and (grey == GREY).all()


@pytest.mark.parametrize(
    ("image", "fault"),
    [
        (None, "NoneType"),
        (GREY > 9, "holds bool"),
        (np.stack([GREY] * 3), r"shape \(3, 64, 96\)"),
        (GREY[:0], r"shape \(0, 96\)"),
        (GREY * np.nan, "from nan to nan"),
        (GREY / 127.5 - 1, "from -1 to 1"),
        (GREY * 1e6, "to 2.55e"),
    ],
)
def test_what_is_no_image_is_named(image, fault):
    with pytest.raises(ImageError, match=fault):
        as_grey(image)


def test_an_agent_takes_colour_and_names_a_wrong_size():
    agent = Agent("a", Rig.camera_only(made_up.rig().cameras[0].camera), AgentSettings())
    agent.process(Frame(0, FORMS["float colour"]))
    assert (agent.frame.image == GREY).all() and len(agent.tracks)
    with pytest.raises(CalibrationError, match="is 96x32 but the calibration is for 96x64"):
        agent.process(Frame(1, FORMS["bgr"][:32]))
