import sys

import pytest

from flock_slam import aliases


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A module of today, `flock_slam.today`, with rows for all that it was once called."""
    import flock_slam

    (tmp_path / "today.py").write_text(
        "from dataclasses import dataclass\n"
        "def area(width, height): return width * height\n"
        "@dataclass\n"
        "class Box:\n"
        "    width: int\n"
        "    def grown(self, by): return self.width + by\n"
    )
    monkeypatch.setattr(flock_slam, "__path__", [*flock_slam.__path__, str(tmp_path)])
    rows = {
        "yesterday": "today",
        "today:area(w)": "width",
        "today:area(h)": "height",
        "today:size": "area",
        "today:Box.w": "width",
        "today:Box.grown(step)": "by",
        "today:Box.bigger": "grown",
        "today:pin": "threads:pin_threads",
    }
    for old, new in rows.items():
        monkeypatch.setitem(aliases.ALIASES, old, new)
    yield
    for name in ("today", "yesterday"):
        sys.modules.pop(f"flock_slam.{name}", None)
        vars(flock_slam).pop(name, None)


def test_each_form_of_row_keeps_an_old_spelling_working(table):
    from flock_slam import threads, today, yesterday

    assert yesterday is today and yesterday.pin is threads.pin_threads
    assert yesterday.size(w=2, h=3) == today.area(width=2, height=3) == 6
    box = yesterday.Box(w=2)
    box.w += 1
    assert box.width == 3 and box.bigger(step=2) == 5
    assert not hasattr(today, "never")
