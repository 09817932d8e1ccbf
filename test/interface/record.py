"""Record the interface of the installed flock_slam, once for each release:

    PYTHONPATH=test python -m interface.record

It needs the ROS wheels or a ROS, and writes `released/VERSION.txt`. Never edit or remake a record.
"""

import tempfile
from pathlib import Path

from interface import offers, python_names, results

from flock_slam import __version__

FOLDER = Path(__file__).parent / "released"


def read(path):
    """The lines of each `[section]` of a record."""
    sections = {}
    for line in path.read_text().splitlines():
        if line.startswith("["):
            lines = sections[line.strip("[]")] = []
        elif line and not line.startswith("#"):
            lines.append(line)
    return sections


def main():
    lines = [f"# The interface of flock_slam {__version__}, as test/interface/record.py found it."]
    with offers.with_launch(), tempfile.TemporaryDirectory() as scratch:
        sections = {each.__name__: each() for each in (*offers.WITHOUT_ROS, *offers.WITH_ROS)}
        sections["results"] = results.listing(Path(scratch))
        for section, found in sections.items():
            lines += ["", f"[{section}]"]
            lines += [" ".join([f"{subject}:", *items]) for subject, items in found]
        lines += ["", "[python]", *python_names.listing()]
    with open(FOLDER / f"{__version__}.txt", "x") as file:
        file.write("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
