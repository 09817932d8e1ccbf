"""Tables with a stamp on each row: EuRoC's CSV files and TUM trajectories."""

import csv
import gc
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from math import nan
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.recordings.stamps import to_nanoseconds
from flock_slam.recordings.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?")
_SEPARATORS = (";", "\t", "|", ",", " ")
_ROUND_NS = 1_000_000
_STAMP_TITLE = r"time|stamp|^t$"
LONGEST_LINE = 16_384  # characters; a whole Imu message as `rostopic echo -p` writes it has 1,000
LONGEST_CELL = 1024  # room for a long path


@dataclass(frozen=True)
class Table:
    """Rows in the file's order: a stamp (-1 where damaged), and the cells that were asked for."""

    stamps_ns: Array
    cells: list[list[str]]

    def numbers(self) -> Array:
        """The cells as floats (N, columns), with NaN for any that is not a number."""
        try:
            return np.array(self.cells, dtype=np.float64)
        except ValueError:
            return np.array([[float(_plain(cell) or nan) for cell in row] for row in self.cells])


@contextmanager
def uncollected() -> Iterator[None]:
    """Rows make no cycles, and in a large table the search for some would double the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@uncollected()
def read_table(
    path: Path,
    titles: Sequence[str],
    layout: str,
    unit_ns: int,
    interleaved: bool = False,
    optional: str | None = None,
) -> Table:
    """The stamp and `len(titles)` further columns of `path`, then the `optional` one if it has it.

    `titles` are patterns. If a header names every column, its order counts; otherwise the columns
    are the first ones, in the order of `layout`, which error messages quote. The rows of
    `interleaved` streams may share a stamp.
    """
    width = 1 + len(titles)
    rows, first = _rows_of(path, width, layout, [_STAMP_TITLE, *titles])
    columns = _columns(path, rows[:first], [_STAMP_TITLE, *titles], rows[first], layout, optional)
    width = len(columns)
    # A damaged first row is no title: like any other, it must be counted as lost.
    while first and len(rows[first - 1]) > 1 and re.search(r"\d{9}", " ".join(rows[first - 1])):
        first -= 1
    above = set(map(tuple, rows[:first]))  # titles come again where files were joined
    body = [row for row in rows[first:] if not _is_comment(row) and tuple(row) not in above]
    if not body:
        raise RecordingError(f"{path} has no rows of {width} columns ({layout})")
    usual = Counter(len(row) for row in body[:1000]).most_common(1)[0][0]
    if usual > width + 1 and not any("." in cell or "," in cell for cell in body[len(body) // 2]):
        raise RecordingError(
            f"{path}: commas seem to mark both columns and decimals; save it with decimal points"
        )
    if usual <= max(columns):
        raise RecordingError(f"{path}: most rows have {usual} columns, not {width} ({layout})")
    # A row of another length has lost or gained a cell, so none of its values can be trusted.
    body = [row if len(row) == usual else [""] * usual for row in body]
    stamps = [_plain(row[columns[0]]) for row in body]
    whole = np.array([bool(stamp) for stamp in stamps])
    if not whole.any():
        raise RecordingError(f"{path}: {body[0][columns[0]]!r} is not a stamp ({layout})")
    stamps_ns = np.full(len(body), -1, np.int64)
    given = [Decimal(stamp) for stamp in stamps if stamp]
    stamps_ns[whole] = to_nanoseconds(given, unit_ns, str(path), interleaved)
    table = Table(stamps_ns, [[row[column] for column in columns[1:]] for row in body])
    if not interleaved:
        _check_rounding(table, path)
    return table


@uncollected()
def read_stamps(path: Path) -> Array:
    """The stamp in each row of a table of any width, in any unit; -1 where it is damaged.

    It is in the column so titled, or else in the first that does not merely count the rows.
    """
    lines = [line.rstrip(" \t,;|") for line in lines_of(path)]
    commas = [line.count(",") for line in lines if not line.startswith("#")]
    last = lines[-1].strip() if lines else ""
    # One comma in a row of digits is a decimal mark only under a title that has none.
    wide = re.search(r"\S[;\t| ]+\S", last) or (last.count(",") and min(commas, default=0))
    separator = max(_SEPARATORS, key=lambda mark: mark in last.strip(mark)) if wide else ";"
    rows = [_split(line.strip(" "), separator) for line in lines]
    body = [row for row in rows if not _is_comment(row)]
    first = next((i for i, row in enumerate(body) if any(map(_plain, row))), None)
    if first is None:
        raise RecordingError(f"{path} holds no stamps; give one on each line")
    # A row's place counts, so one that is damaged must not pass for a title.
    titled = [i for i in range(first) if re.search(_STAMP_TITLE, " ".join(_names_in(body[i])))]
    while (
        first
        and len(body[first - 1]) == len(body[first])
        and (
            first - 1 > titled[-1]
            if titled
            else re.fullmatch(r"(?i)#.*|nan|n/a|-?inf", body[first - 1][0])
        )
    ):
        first -= 1
    titles, body = rows[: rows.index(body[first])], body[first:]
    width = Counter(map(len, body)).most_common(1)[0][0]
    columns = [
        [_plain(row[column]) if len(row) == width else "" for row in body]
        for column in range(width)
    ]
    named = [
        index
        for names in map(_names_in, reversed(titles))
        for index, name in enumerate(names)
        if len(names) == width and re.search(_STAMP_TITLE, name)
    ]
    for cells in (columns[index] for index in (*named, *range(width))):
        stamps = [Decimal(cell) for cell in cells if cell]
        counts = all(abs(b - a) == 1 for a, b in zip(stamps[:9], stamps[1:], strict=False))
        if 2 * len(stamps) > len(cells) and not counts:
            stamps_ns = np.full(len(cells), -1, np.int64)
            stamps_ns[[bool(cell) for cell in cells]] = to_nanoseconds(stamps, 1, str(path))
            return stamps_ns
    raise RecordingError(f"{path} holds no stamps; give one on each line")


@uncollected()
def read_rows(path: Path, width: int, layout: str) -> list[list[str]]:
    """Rows of `width` numbers as Python spells them, for files in which a row's place counts.

    A damaged cell is empty, and so is each cell of a row of another length.
    """
    rows, first = _rows_of(path, width, layout)
    body = [row for row in rows[first:] if not _is_comment(row)]
    if 2 * sum(len(row) == width for row in body) < len(body):
        raise RecordingError(f"{path}: most rows do not have {width} columns ({layout})")
    return [list(map(_plain, row)) if len(row) == width else [""] * width for row in body]


def read_matrix(path: Path, rows: Sequence[int], columns: int, layout: str) -> Array:
    """A text file that is one matrix, with NaN for what is not a number."""
    cells = read_rows(path, columns, layout)
    if len(cells) not in rows:
        raise RecordingError(f"{path} has {len(cells)} rows of numbers; it should be {layout}")
    return np.array([[float(cell or "nan") for cell in row] for row in cells])


def read_lines(path: Path) -> list[str]:
    """Every line of a table, within the limits on a line and a cell."""
    text = read_text(path, RecordingError)
    lines = text.split("\n")
    for number, line in enumerate(lines if max(map(len, lines)) > LONGEST_CELL else (), 1):
        if len(line) > LONGEST_LINE:
            what, limit = "it", LONGEST_LINE
        elif len(line) > LONGEST_CELL and _longest_cell(line) > LONGEST_CELL:
            what, limit = "a cell", LONGEST_CELL
        else:
            continue
        raise RecordingError(
            f"{path}, line {number}: {what} is past the limit of {limit:,} characters; shorten or "
            "remove it"
        )
    return lines


def lines_of(path: Path) -> list[str]:
    """Those that hold anything."""
    return [line.strip(" ") for line in read_lines(path) if line.strip(" \t,;|\"'")]


def _longest_cell(line: str) -> int:
    cells = re.split(r"[,;\t|]", line)
    return max(map(len, cells if len(cells) > 1 else line.split() or [""]))


def _rows_of(
    path: Path, width: int, layout: str, titles: Sequence[str] = ()
) -> tuple[list[list[str]], int]:
    """The cells of each line that has any, and the index of the first that holds data."""
    lines = lines_of(path)
    separator = _separator_of(lines, width)
    if _is_tidy("\n".join(lines[1:]), separator):  # as programs write them; three times as fast
        rows = [_split(lines[0], separator), *(line.split(separator) for line in lines[1:])]
    else:
        rows = [_split(line, separator) for line in lines]
    first = next((i for i, row in enumerate(rows) if _is_data(row, width)), None)
    if first is None:
        for header in (_split(line, mark) for line in lines[:20] for mark in _SEPARATORS):
            if 2 * len(_found(header, titles)) >= width > len(_found(header, titles)):
                raise _missing(path, _found(header, titles), layout)
        raise RecordingError(f"{path} has no rows of {width} columns ({layout})")
    return rows, first


def _check_rounding(table: Table, path: Path) -> None:
    """Rows that differ but share a round stamp were not repeated: their stamps lost digits."""
    stamps_ns, cells = table.stamps_ns, table.cells
    shared = np.flatnonzero((np.diff(stamps_ns) == 0) & (stamps_ns[1:] > 0))
    rounded = [i for i in shared if stamps_ns[i] % _ROUND_NS == 0 and cells[i] != cells[i + 1]]
    if len(rounded) > max(3, 0.1 * len(cells)):
        raise RecordingError(
            f"{path}: {len(rounded)} of {len(cells)} rows share their stamp, such as "
            f"{stamps_ns[rounded[0]]}, with the next; if a spreadsheet rounded them, use the "
            "original file"
        )


def _is_tidy(text: str, separator: str) -> bool:
    """Whether there are only bare numbers between the separators, and no cell is empty."""
    cells = text.replace("\n", separator)
    bare = cells.isascii() and not cells.encode().translate(
        None, b"0123456789.eE+-" + separator.encode()
    )
    return bare and 2 * separator not in f"{separator}{cells}{separator}"


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = [cell.strip('"') for cell in line.split()]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip(" \t'") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells or [""]


def _is_comment(row: list[str]) -> bool:
    """A spreadsheet's errors, such as #VALUE! and #N/A, begin as comments do."""
    return row[0].startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]|#N/[AV]", row[0])


def _is_data(row: list[str], width: int) -> bool:
    numbers = sum(bool(_plain(cell)) for cell in row)
    return len(row) >= width and not row[0].startswith("#") and 2 * numbers >= width


def _separator_of(lines: list[str], width: int) -> str:
    """The first separator that cuts the most of a sample of lines into whole rows of numbers."""
    sample = lines[:: max(1, len(lines) // 20)]

    def score(separator: str) -> tuple[int, int]:
        rows = [row for line in sample if _is_data(row := _split(line, separator), width)]
        return len(rows), -sum(not _plain(cell) for row in rows for cell in row)

    return max(_SEPARATORS, key=score)


def _columns(
    path: Path,
    headers: list[list[str]],
    titles: Sequence[str],
    first_row: list[str],
    layout: str,
    optional: str | None,
) -> list[int]:
    start = next(i for i, cell in enumerate(first_row) if cell)
    columns = list(range(start, start + len(titles)))
    for header in reversed(headers[-20:]):
        if len(_names_in(header)) != len(first_row):
            continue
        found = _found(header, [*titles, optional] if optional else titles)
        extra = [found.pop(len(titles))] if len(titles) in found else []
        if len(found) == len(titles):
            return [*found.values(), *extra]
        # Unknown titles may stand for the usual columns, unless the known ones say otherwise.
        moved = any(columns[index] != column for index, column in found.items())
        if (moved or set(extra) & set(columns)) and 2 * len(found) > len(titles):
            raise _missing(path, found, layout)
        if extra and not set(extra) & set(columns):
            return columns + extra
    return columns


def _names_in(header: list[str]) -> list[str]:
    return [name.lstrip("#% ").lower() for name in header if name not in ("#", "%")]


def _found(header: list[str], titles: Sequence[str]) -> dict[int, int]:
    """The column of each title that the header has."""
    names, found = _names_in(header), dict[int, int]()
    for index, title in enumerate(titles):
        fits = [i for i, name in enumerate(names) if re.search(title, name)]
        if fits := [column for column in fits if column not in found.values()]:
            # In a topic's echo, the time of recording comes before the message's own stamp.
            found[index] = min(fits, key=lambda column: "header.stamp" not in names[column])
    return found


def _missing(path: Path, found: dict[int, int], layout: str) -> RecordingError:
    parts = [part.split() for part in layout.split("," if "," in layout else " ")]
    labels = [
        label
        for words in parts
        for label in (
            [f"{words[0]} {x}" for x in "xyz"] if words[1:] == [*"xyz"] else [" ".join(words)]
        )
    ]
    lacking = [label for index, label in enumerate(labels) if index not in found]
    return RecordingError(f"{path} has no column for {', '.join(lacking)}; it needs {layout}")


def _plain(cell: str) -> str:
    """A number as Python spells it, from any locale's spelling; empty if `cell` is not one."""
    if _NUMBER.fullmatch(cell):
        return cell
    cell = re.sub(r"(?<=\d)[ '’](?=\d{3})", "", cell.lstrip("=").strip('"'))
    marks = re.findall(r"[.,]", cell)
    if len(marks) > 1:  # all but a last, different one group thousands
        if not re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+([.,]\d+)?", cell):
            return ""
        cell = cell.replace(marks[0], "")
    cell = cell.replace(",", ".")
    return cell if _NUMBER.fullmatch(cell) else ""
