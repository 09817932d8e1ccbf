"""A node's life: start, a loop that hands it messages, and a clean end on SIGINT or SIGTERM."""

import signal
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from threading import Event
from types import FrameType
from typing import Any, NamedTuple

import rclpy
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.exceptions import NameValidationException
from rclpy.executors import SingleThreadedExecutor
from rclpy.impl.implementation_singleton import rclpy_implementation as rcl
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from flock_slam.model.errors import SettingsError
from flock_slam.model.samples import NS_PER_S
from flock_slam.stops import between_compiler_steps

# A message, and when it reached this machine by the system clock, in nanoseconds.
Handler = Callable[[Any, int], None]

_EXECUTOR_PERIOD_S = 0.05  # for services, parameters and /clock
_ECHO_S = 1.0  # one Ctrl-C can arrive twice: from the terminal, and from `ros2 launch`


class _Abandoned(BaseException):
    """A signal came during work that has nothing to save."""


class _NotForTheExecutor(ReentrantCallbackGroup):  # type: ignore[misc]
    def can_execute(self, entity: object) -> bool:
        return False


class _Reader(NamedTuple):
    handler: Handler
    serialised: bool
    depth: int
    pointer: int


class Every:
    """Says when a period of the steady clock has passed, whatever simulated time does."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._next_s = 0.0

    def due(self) -> bool:
        now_s = time.monotonic()
        if now_s < self._next_s:
            return False
        self._next_s = now_s + self._period_s
        return True


class Loop:
    """Waits on a node's subscriptions and empties them, in one thread.

    rclpy's executor rebuilds its wait set for every message, which at IMU rate costs as much as
    the estimator. Here it serves only what is rare. A node's second loop, in another thread, is
    not `serving`: it has only its own subscriptions.
    """

    def __init__(self, node: Any, serving: bool = True) -> None:
        self.node, self.serving = node, serving
        self.started_s = time.monotonic()
        self._signals: list[float] = []
        self._handlers: dict[Any, _Reader] = {}
        self._group = _NotForTheExecutor()
        self._wait_set: Any = None
        self._executor = SingleThreadedExecutor()
        if serving:
            self._executor.add_node(node)
        self._executor_turn = Every(_EXECUTOR_PERIOD_S)

    @property
    def stopping(self) -> bool:
        """A signal has come: finish the work, then end."""
        return bool(self._signals)

    @property
    def hurried(self) -> bool:
        """A second signal has come: write what there is and end."""
        return self.stopping and self._signals[-1] - self._signals[0] > _ECHO_S

    def on_signal(self, number: int, frame: FrameType | None) -> None:
        """Only sets a flag, so that the node can still talk while it ends."""
        self._signals.append(time.monotonic())

    def prepare(self, work: Callable[[], object], meanwhile: Callable[[], object]) -> None:
        """Load kernels by `work`, which a signal cuts short. Another thread turns the loop."""
        finished = Event()

        def attend() -> None:
            while not finished.wait(_EXECUTOR_PERIOD_S):
                self.turn(0.0)
                meanwhile()

        with ThreadPoolExecutor(1) as pool:
            attending = pool.submit(attend)
            try:
                with between_compiler_steps(self._abandon_if_stopping):
                    work()
            finally:
                finished.set()
            attending.result()
        self._abandon_if_stopping()

    def _abandon_if_stopping(self) -> None:
        if self.stopping:
            raise _Abandoned

    def subscribe(
        self,
        kind: Any,
        topic: str,
        qos: QoSProfile | int,
        handler: Handler,
        serialised: bool = False,
    ) -> Any:
        """If `serialised`, the handler gets each message's bytes."""
        subscription = self.node.create_subscription(
            kind, topic, lambda _: None, qos, callback_group=self._group
        )
        reader = handler, serialised, subscription.qos_profile.depth, subscription.handle.pointer
        self._handlers[subscription], self._wait_set = _Reader(*reader), None
        return subscription

    def unsubscribe(self, subscription: Any) -> None:
        del self._handlers[subscription]
        self._wait_set = None
        self.node.destroy_subscription(subscription)

    def turn(self, timeout_s: float, unawaited: Collection[Any] = ()) -> None:
        """Wait for a message, at most `timeout_s`, then hand over all that have arrived.

        One on an `unawaited` subscription does not end the wait.
        """
        for subscription in self._wait(timeout_s, unawaited):
            handler, serialised, depth, _ = self._handlers[subscription]
            # The bound keeps a publisher that is faster than its handler from holding the loop.
            for _ in range(depth):
                taken = subscription.handle.take_message(subscription.msg_type, serialised)
                if taken is None:
                    break
                # Cyclone DDS gives no time of arrival.
                handler(taken[0], taken[1]["received_timestamp"] or time.time_ns())
        if self.serving and self._executor_turn.due():
            self._executor.spin_once(timeout_sec=0.0)

    def _wait(self, timeout_s: float, unawaited: Collection[Any]) -> list[Any]:
        if not self._handlers:
            time.sleep(timeout_s)
            return []
        if self._wait_set is None:
            count = len(self._handlers)
            self._wait_set = rcl.WaitSet(count, 0, 0, 0, 0, 0, self.node.context.handle)
        self._wait_set.clear_entities()
        for subscription in self._handlers:
            if subscription not in unawaited:
                self._wait_set.add_subscription(subscription.handle)
        self._wait_set.wait(int(timeout_s * NS_PER_S))
        ready = self._wait_set.get_ready_entities("subscription")
        return [
            x for x, reader in self._handlers.items() if reader.pointer in ready or x in unawaited
        ]

    def close(self) -> None:
        self._wait_set = None
        self._executor.shutdown()
        self.node.destroy_node()


@contextmanager
def running(name: str, namespace: str, ros_arguments: Sequence[str]) -> Iterator[Loop]:
    """A node and its loop, which takes SIGINT and SIGTERM."""
    with ExitStack() as stack:
        stack.callback(rclpy.try_shutdown)
        try:
            rclpy.init(args=[name, *ros_arguments], signal_handler_options=SignalHandlerOptions.NO)
            loop = stack.enter_context(closing(Loop(rclpy.create_node(name, namespace=namespace))))
        except (rcl.RCLError, rcl.RCLInvalidROSArgsError, rcl.UnknownROSArgsError) as error:
            raise SettingsError(f"ROS 2 could not start: {_one_line(error)}") from None
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, loop.on_signal)
        try:
            yield loop
        except NameValidationException as error:
            raise SettingsError(_one_line(error).rstrip(" ^")) from None
        except _Abandoned:
            pass


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())
