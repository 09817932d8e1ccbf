"""HTML and SVG in which everything is text unless it was made here."""

from html import escape


class Markup(str):
    """Finished markup, which `tag` does not escape again."""


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """An element. In attribute names `_` stands for `-`, and one at the end is dropped."""
    opening = name + "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    if name in ("img", "input", "link", "meta"):
        return Markup(f"<{opening}>")
    inside = "".join(each if isinstance(each, Markup) else escape(str(each)) for each in children)
    return Markup(f"<{opening}>{inside}</{name}>")


def swatch(colour: str, label: str) -> Markup:
    """An entry of a legend."""
    return tag("span", tag("i", style=f"background:{colour}"), label, class_="swatch")
