"""What meshers and the server say to each other, for the team's mesh."""

from dataclasses import dataclass

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import MessageError
from flock_slam.model.wire import Message, array, scalar, text

MAX_BRICKS = 64  # in a piece, which then is about as large as two keyframes


@dataclass(frozen=True, eq=False)
class SubVolumePiece(Message):
    """Some bricks of a sub-volume, in an agent's odometry frame. `dense.pieces` packs them."""

    kind = 30

    agent: str = text()
    run_id: int = scalar("uint64")  # drawn by the mesher when it starts; it is not the agent's
    sequence: int = scalar("uint32")
    sub_volume: int = scalar("uint32")  # the pieces of one share this number

    voxel_m: float = scalar("float64")
    origin: Array = array("float64", 3)

    # The odometry while it was fused. Only its first piece has that.
    stamps_ns: Array = array("int64", -1)
    odom_from_imu: Array = array("float64", -1, 4, 4)

    keys: Array = array("int64", -1)
    voxels: Array = array("uint8", -1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._same_length("stamps_ns", "odom_from_imu")
        if len(self.keys) > MAX_BRICKS:
            raise MessageError(f"SubVolumePiece has over {MAX_BRICKS} bricks")


@dataclass(frozen=True, eq=False)
class PieceReceipt(Message):
    """The server has stored that piece."""

    kind = 31

    agent: str = text()
    run_id: int = scalar("uint64")
    sequence: int = scalar("uint32")
