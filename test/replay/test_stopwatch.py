import time

from flock_slam.replay.stopwatch import Stopwatch


def test_nested_time_counts_once_and_time_between_stages_not_at_all(monkeypatch):
    monkeypatch.setattr(time, "thread_time", iter([0, 1, 3, 7, 100, 108]).__next__)
    watch = Stopwatch()
    with watch("outer"), watch("inner"):
        pass
    with watch("inner"):
        pass
    assert watch.seconds == {"outer": 1 + 4, "inner": 2 + 8}
