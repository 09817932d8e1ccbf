"""The live page, empty. Its script fills it from a `Board`."""

from flock_slam.report.markup import tag
from flock_slam.report.page import asset, document, map_section

_ONLY_ITS_SERVER = (
    "default-src 'none'; connect-src 'self'; img-src 'self' data:; style-src 'unsafe-inline'; "
    "script-src 'unsafe-inline'"
)
_LAYERS = (
    ("points", "Points", True),
    ("final", "Paths", True),
    ("keyframes", "Keyframes", False),
    ("junctions", "Loops and merges", True),
)


def live_page() -> str:
    title = tag("h1", "flock_slam ", tag("span", "connecting", id="phase"))
    main = tag(
        "main",
        tag("header", title, tag("div", id="figures")),
        tag("section", tag("ul"), id="warnings", hidden="", role="alert"),
        tag("div", map_section(_LAYERS), tag("div", id="uavs"), id="team"),
        class_="live",
    )
    scripts = (tag("script", asset(name)) for name in ("map.js", "team.js"))
    return document("live", main, *scripts, policy=_ONLY_ITS_SERVER)
