"""A colour for each agent, the same in the report and the live view."""

# Clear on white and on the map's dark ground; the first few also to colour-blind eyes.
_COLOURS = (
    *("#2f8fe8", "#f08a24", "#1db58c", "#d765b0", "#c9ad14", "#9079f0"),
    *("#e5534b", "#2fb8cf", "#83b531", "#b9825a", "#7f93b8", "#f08d9c"),
)
SAVED_COLOUR = "#8a93a1"  # of a saved map's runs


def colour(index: int) -> str:
    """As `#rrggbb`."""
    return _COLOURS[index % len(_COLOURS)]
