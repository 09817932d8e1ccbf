"""When a launch file starts a node again. This needs no ROS."""

_SETTLED_S = 20.0  # a node that lived this long had got past its arguments and files
_MOST_IN_A_ROW = 5  # of short lives


class Restarts:
    """One node's deaths. A node that refuses its arguments would only refuse them again."""

    def __init__(self) -> None:
        self._has_run, self._short_lives = False, 0

    def allows(self, exit_status: int, lived_s: float) -> bool:
        """`exit_status` is negative if a signal killed it."""
        self._has_run |= lived_s >= _SETTLED_S or exit_status < 0
        self._short_lives = 0 if lived_s >= _SETTLED_S else self._short_lives + 1
        return exit_status != 0 and self._has_run and self._short_lives < _MOST_IN_A_ROW
