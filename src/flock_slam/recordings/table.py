"""Tables with a stamp on each row: EuRoC's CSV files and TUM trajectories."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from math import nan
from pathlib import Path

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.model.errors import RecordingError
from flock_slam.recordings.stamps import to_nanoseconds
from flock_slam.recordings.text import read_text

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
_SEPARATORS = (";", "\t", "|", ",", " ")
_ROUND_NS = 1_000_000
_STAMP_TITLE = r"time|stamp|^t$"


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


def read_table(
    path: Path, titles: Sequence[str], layout: str, unit_ns: int, interleaved: bool = False
) -> Table:
    """The stamp and `len(titles)` further columns of `path`.

    `titles` are patterns. If a header names every column, its order counts; otherwise the columns
    are the first ones, in the order of `layout`, which error messages quote. The rows of
    `interleaved` streams may share a stamp.
    """
    width = 1 + len(titles)
    rows, first = _rows_of(path, width, layout)
    columns = _columns(rows[:first], [_STAMP_TITLE, *titles], rows[first])
    # A damaged first row is no title: like any other, it must be counted as lost.
    while first and len(rows[first - 1]) > 1 and re.search(r"\d{9}", " ".join(rows[first - 1])):
        first -= 1
    body = [row for row in rows[first:] if not _is_comment(row) and row not in rows[:first]]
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


def read_rows(path: Path, width: int, layout: str) -> list[list[str]]:
    """Rows of `width` numbers as Python spells them, for files in which a row's place counts.

    A damaged cell is empty, and so is each cell of a row of another length.
    """
    rows, first = _rows_of(path, width, layout)
    body = [row for row in rows[first:] if not _is_comment(row)]
    if 2 * sum(len(row) == width for row in body) < len(body):
        raise RecordingError(f"{path}: most rows do not have {width} columns ({layout})")
    return [list(map(_plain, row)) if len(row) == width else [""] * width for row in body]


def _rows_of(path: Path, width: int, layout: str) -> tuple[list[list[str]], int]:
    """The cells of each line that has any, and the index of the first that holds data."""
    lines = [line.strip(" ") for line in read_text(path, RecordingError).split("\n")]
    lines = [line for line in lines if line.strip(" \t,;|\"'")]
    separator = _separator_of(lines, width)
    if _is_tidy("\n".join(lines[1:]), separator):  # as programs write them; three times as fast
        rows = [_split(lines[0], separator), *(line.split(separator) for line in lines[1:])]
    else:
        rows = [_split(line, separator) for line in lines]
    first = next((i for i, row in enumerate(rows) if _is_data(row, width)), None)
    if first is None:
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


def _columns(headers: list[list[str]], titles: Sequence[str], first_row: list[str]) -> list[int]:
    for header in reversed(headers):
        names = [name.lstrip("#% ").lower() for name in header if name not in ("#", "%")]
        found = [next((i for i, n in enumerate(names) if re.search(t, n)), -1) for t in titles]
        if -1 not in found and len(set(found)) == len(found) and len(names) == len(first_row):
            return found
    start = next(i for i, cell in enumerate(first_row) if cell)
    return list(range(start, start + len(titles)))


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
