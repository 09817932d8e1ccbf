"""Who is talking to the server, and which of their keyframes wait for an earlier one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from flock_slam.model.errors import MessageError
from flock_slam.model.messages import Keyframe, KeyframeImage, Status, Uplink
from flock_slam.model.plausibility import MAX_IN_FLIGHT
from flock_slam.model.samples import NS_PER_S
from flock_slam.model.wire import size_of
from flock_slam.server.feedback import Mirror
from flock_slam.server.map.run import Run

MAX_AGENTS = 256  # heard within the last minute
_MAX_PEERS = 4096  # an agent has one for each run that it is still delivering
_MAX_EARLY_BYTES = 128 * 2**20  # of keyframes that wait for an earlier one; the rest are resent
_MAX_IMAGE_LEAD = 512  # keyframes; a driver may take images at once, and queue keyframes
_FORGOTTEN_NS = 60 * NS_PER_S  # of silence; the run stays, and its agent may return
_TWIN_SWITCHES = 10  # of a name's heartbeat between runs; a reboot makes one


@dataclass
class Peer:
    """The conversation with one run of one agent."""

    run: Run | None = None
    early: dict[int, tuple[Keyframe, int]] = field(default_factory=dict)  # with their sizes
    # By sequence, then by camera.
    early_images: dict[int, dict[int, KeyframeImage]] = field(default_factory=dict)
    mirror: Mirror = field(default_factory=Mirror)
    heard: bool = False
    heard_ns: int = 0
    answered_ns: int | None = None
    switches: int = 0  # how often its heartbeat followed that of another run of its name

    @property
    def expected(self) -> int:
        return len(self.run.keyframes) if self.run else 0


class Peers:
    def __init__(self, runs: list[Run], warn: Callable[[str], None]) -> None:
        self._runs, self._warn = runs, warn
        self._peers: dict[str, dict[int, Peer]] = {}
        self._last_heartbeat: dict[str, int] = {}

    def __iter__(self) -> Iterator[Peer]:
        return (peer for runs in self._peers.values() for peer in runs.values())

    def hear(self, message: Uplink) -> Peer:
        """The sender of `message`, who may be new; `MessageError` if there is no room for it."""
        peer = self._peers.get(message.agent, {}).get(message.run_id) or self._admit(message)
        peer.heard = True
        if isinstance(message, Status):
            self._note_heartbeat(peer, message)
        return peer

    def hold(self, peer: Peer, keyframe: Keyframe) -> None:
        """Keep a keyframe that has come before its turn, if there is room."""
        if keyframe.sequence >= peer.expected + MAX_IN_FLIGHT:
            raise MessageError(
                f"{keyframe.agent} sends keyframes whose predecessors this server lacks; if "
                "another server took them, start from its map file, or else reset the agent"
            )
        size = size_of(keyframe)
        if size + sum(n for each in self for _, n in each.early.values()) <= _MAX_EARLY_BYTES:
            peer.early[keyframe.sequence] = keyframe, size

    def hold_image(self, peer: Peer, image: KeyframeImage) -> None:
        """Keep an image that has overtaken its keyframe, if there is room."""
        waiting = (images for each in self for images in each.early_images.values())
        held = sum(len(x.jpeg) for images in waiting for x in images.values())
        if image.sequence < peer.expected + _MAX_IMAGE_LEAD and held < _MAX_EARLY_BYTES // 4:
            peer.early_images.setdefault(image.sequence, {})[image.camera] = image

    def note_time(self, now_ns: int) -> None:
        """Date what was heard since the last call, and forget those that have long been silent."""
        for name, runs in list(self._peers.items()):
            for run_id, peer in list(runs.items()):
                if peer.heard:
                    peer.heard, peer.heard_ns = False, now_ns
                if now_ns - peer.heard_ns > _FORGOTTEN_NS:
                    del runs[run_id]
            if not runs:
                del self._peers[name]
                self._last_heartbeat.pop(name, None)

    def _admit(self, message: Uplink) -> Peer:
        name, key = message.agent, (message.agent, message.run_id)
        if name not in self._peers and len(self._peers) >= MAX_AGENTS:
            raise MessageError(f"{name} is one agent too many: a server takes {MAX_AGENTS}")
        if sum(map(len, self._peers.values())) >= _MAX_PEERS:
            raise MessageError(f"{name} has one run too many: a server hears {_MAX_PEERS} at once")
        peer = Peer(next((run for run in self._runs if (run.agent, run.run_id) == key), None))
        self._peers.setdefault(name, {})[message.run_id] = peer
        return peer

    def _note_heartbeat(self, peer: Peer, status: Status) -> None:
        if status.wants_whole_feedback:
            peer.mirror.forget()
        peer.switches += self._last_heartbeat.get(status.agent, status.run_id) != status.run_id
        self._last_heartbeat[status.agent] = status.run_id
        if peer.switches >= _TWIN_SWITCHES:
            self._warn(
                f"two agents are named {status.agent}; their trajectories are kept apart, but "
                "give each a name of its own"
            )
