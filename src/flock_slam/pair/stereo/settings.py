"""What a user can change. Both UAVs should be given the same."""

from pydantic import BaseModel, ConfigDict, Field


class StereoSettings(BaseModel):
    """The formation, and how ranges are read."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    angle_deg: float = Field(
        default=10.0, ge=1.0, le=30.0, description="Triangulation angle that sets the baseline."
    )
    baseline_m: float = Field(
        default=0.0, ge=0.0, le=200.0, description="A fixed baseline; 0 follows the scene's depth."
    )
    min_separation_m: float = Field(
        default=1.5, ge=0.1, le=200.0, description="No setpoint is nearer to the peer than this."
    )
    reach_m: float = Field(
        default=6.0,
        ge=0.1,
        le=50.0,
        description="Farthest that the pair's centre is sent in one setpoint; it limits the speed.",
    )
    range_offset_m: float = Field(
        default=0.0, ge=-5.0, le=5.0, description="How much too long the radios read."
    )
    range_sigma_m: float = Field(
        default=0.1, ge=0.001, le=5.0, description="Standard deviation of a range that states none."
    )
