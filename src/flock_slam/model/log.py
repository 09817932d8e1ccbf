"""The library's logger. With no logging configured, Python prints its warnings to stderr."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

LOG = logging.getLogger("flock_slam")


class LoggedWarnings(list[str]):
    """Warnings kept for a driver to collect. Each is logged as it is appended."""

    def append(self, text: str) -> None:
        LOG.warning("%s", text)
        super().append(text)

    def __reduce__(self) -> tuple[object, ...]:
        return LoggedWarnings, (list(self),)  # a copy must not log them again


def log_warnings(texts: Iterable[str], prefix: str = "") -> None:
    for text in texts:
        LOG.warning("%s%s", "" if text.startswith(prefix) else prefix, text)


@contextmanager
def each_once(said: Iterable[str] = ()) -> Iterator[set[str]]:
    """Meanwhile no text is logged twice, nor any that was `said` before. It yields them all."""
    seen = set(said)

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in seen
        seen.add(record.getMessage())
        return new

    LOG.addFilter(is_new)
    try:
        yield seen
    finally:
        LOG.removeFilter(is_new)


@contextmanager
def silenced() -> Iterator[None]:
    """For the commands and the nodes, which show the same warnings in their own way."""
    was_disabled, LOG.disabled = LOG.disabled, True
    try:
        yield
    finally:
        LOG.disabled = was_disabled
