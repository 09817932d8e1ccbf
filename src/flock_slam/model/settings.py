"""Every setting that a user can change. One default serves all recordings."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from flock_slam.model.errors import SettingsError


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class AgentSettings(_Section):
    """What an agent tracks, estimates and sends."""

    corners: int = Field(180, ge=30, le=1000, description="Corners tracked in each image.")
    landmarks: int = Field(40, ge=0, le=200, description="Landmarks kept in the filter's state.")
    window: int = Field(11, ge=4, le=40, description="Past poses kept in the filter's state.")
    orb_features: int = Field(
        200, ge=50, le=2000, description="Multi-scale ORB features in a keyframe."
    )
    keyframe_gap_s: float = Field(
        0.3, ge=0.05, le=1.0, description="Shortest time between keyframes in steady flight."
    )
    send_images: bool = Field(
        True, description="Send a JPEG about once a second, by which more maps merge."
    )


class ServerSettings(_Section):
    """How the server joins, thins and shares maps."""

    merge_matches: int = Field(
        3, ge=2, le=20, description="Verified matches that must agree on a merge or a loop."
    )
    merge_spacing: int = Field(
        1, ge=1, le=20, description="Keyframes from one of those matches to the next."
    )
    rematch: bool = Field(
        True, description="Match keyframes with all of the map, not only along their tracks."
    )
    refine_extrinsics: bool = Field(
        False, description="Also put each camera's refined extrinsics in the summary."
    )
    cull: bool = Field(True, description="Remove keyframes that others make redundant.")
    keyframe_budget: int = Field(
        0, ge=0, description="Most keyframes kept in all maps together; 0 sets no limit."
    )
    feedback_keyframes: int = Field(
        10, ge=0, le=50, description="Covisible keyframes that an agent holds; 0 sends none."
    )
    feedback_hz: float = Field(2.0, gt=0.0, le=20.0, description="Feedback messages a second.")


class Settings(_Section):
    """All settings, as `--config` reads them and as each result saves them."""

    agent: AgentSettings = AgentSettings()
    server: ServerSettings = ServerSettings()


def parse_settings(values: Mapping[str, Any], source: str) -> Settings:
    """Settings from nested `values`; an error names `source`, the key and what would serve."""
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(str(part) for part in problem["loc"]) or "the file"
        if problem["type"] == "extra_forbidden":
            known = [f"{name}.{field}" for name, part in Settings() for field, _ in part]
            nearest = get_close_matches(key, known, n=1, cutoff=0.0)[0]
            raise SettingsError(
                f"{source}: unknown setting {key}; did you mean {nearest}?"
            ) from None
        reason = (
            "it should hold keys and values" if problem["type"] == "model_type" else problem["msg"]
        )
        raise SettingsError(f"{source}: {key} is {problem['input']!r}: {reason}") from None
