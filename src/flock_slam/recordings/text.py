"""The one place where files become text, however an editor or a spreadsheet saved them."""

import codecs
import gzip
import re
import zlib
from math import inf, nan
from pathlib import Path
from typing import Any

import yaml

from flock_slam.model.errors import FlockError

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_MARK = b"\x1f\x8b"
LARGEST_TABLE_BYTES = 1_000_000_000  # ten hours of an IMU at 200 Hz
LARGEST_YAML_BYTES = 250_000  # a calibration has 5,000
DEEPEST_YAML = 20
MOST_YAML_VALUES = 50_000  # with every alias written out
# No-break spaces, the typographic minus, invisible marks and DOS's end of file.
_PLAIN = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: None, 0x200B: None, 0x1A: None}
_PLAIN |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width letters and digits
_SPECIAL = {"~": None, "null": None, ".nan": nan, ".inf": inf, "-.inf": -inf}  # in YAML, unquoted


def read_text(path: Path, error: type[FlockError], most_bytes: int = LARGEST_TABLE_BYTES) -> str:
    """The text of a file, gzipped or not, with `\\n` line ends. Failures are raised as `error`."""
    try:
        data = _read_bytes(path, most_bytes)
    except FileNotFoundError:
        raise error(f"{path}: no such file") from None
    except IsADirectoryError:
        raise error(f"{path} is a folder; name a file") from None
    except (OSError, EOFError, zlib.error) as cause:
        raise error(f"{path} cannot be read: {getattr(cause, 'strerror', '') or cause}") from None
    if data is None:
        raise error(f"{path} is past the limit of {most_bytes:,} bytes; is it the file you meant?")
    # Keys and numbers are ASCII, so a legacy code page can spoil only comments.
    text = data.decode(_encoding_of(data), errors="replace").rstrip("\0")
    if "\0" in text:
        raise error(f"{path} is not a text file")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_PLAIN)
    text = re.sub(r"\r+\n?", "\n", text)
    return re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text  # pasted from a README


def _read_bytes(path: Path, most_bytes: int) -> bytes | None:
    """None if there are more than `most_bytes`, packed or unpacked."""
    if path.stat().st_size > most_bytes:
        return None
    data = bytearray()
    with open(path, "rb") as file:
        source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP_MARK) else file
        while len(data) <= most_bytes and (piece := source.read(1 << 20)):
            data += piece
    return bytes(data) if len(data) <= most_bytes else None


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for first_zero, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[first_zero::2].count(0) > 0.4 * len(head) and 0 not in head[1 - first_zero :: 2]:
            return encoding
    return "utf-8"


class _Loader(yaml.BaseLoader):
    """Leaves every value as text, so that YAML's guesses (1e-3 is a word, 010 is 8) don't apply."""

    def construct_scalar(self, node: Any) -> Any:
        text = super().construct_scalar(node)
        return text if node.style else _SPECIAL.get(str(text).lower(), text)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} comes twice", key.start_mark)
            seen.add(str(key.value))
        values = super().construct_mapping(node, deep)
        merged = values.pop("<<", [])
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise yaml.MarkedYAMLError(None, None, "<< must name keys", node.start_mark)
            values = other | values
        return values


def check_yaml_size(text: str, path: Path, error: type[FlockError]) -> None:
    """Refuse deep nesting, and aliases that multiply, before anything is built of them."""
    total = 0
    anchors: dict[str | None, tuple[int, int]] = {}  # the values and the levels in each
    around: list[tuple[str | None, int]] = []  # anchor and `total` of each open list or mapping
    deepest = [0]  # the level reached inside each, after that of the whole file
    for event in yaml.parse(text, yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            around.append((event.anchor, total))
            deepest.append(len(around))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, before), reached = around.pop(), deepest.pop()
            anchors[anchor] = total - before, reached - len(around)
            deepest[-1] = max(deepest[-1], reached)
        elif isinstance(event, yaml.NodeEvent):
            is_alias = isinstance(event, yaml.AliasEvent)
            values, levels = anchors.get(event.anchor, (1, 0)) if is_alias else (1, 0)
            total += values
            deepest[-1] = max(deepest[-1], len(around) + levels)
        if deepest[-1] > DEEPEST_YAML:
            raise error(f"{path} is nested past the limit of {DEEPEST_YAML} levels; flatten it")
        if total > MOST_YAML_VALUES:
            raise error(
                f"{path} is past the limit of {MOST_YAML_VALUES:,} values, with its aliases "
                "written out; shorten it"
            )


def read_yaml(path: Path, error: type[FlockError]) -> dict[str, Any]:
    """The keys of a YAML file, OpenCV's dialect included. Values are text, lists and dicts."""
    text = re.sub(r"(?m)^[ \t]*%YAML.*", "", read_text(path, error, LARGEST_YAML_BYTES))
    text = re.sub(r"(?m)^([ \t]*[\w.]+):(?=[^\s:/])", r"\1: ", text)  # OpenCV needs no space
    # YAML forbids indenting by tabs. One counts as a level of the file's own indentation.
    level = min(map(len, re.findall(r"(?m)^ +(?=[\w-])", text)), default=2)
    text = text.expandtabs(min(level, 8))
    try:
        check_yaml_size(text, path, error)
        documents = [each for each in yaml.load_all(text, _Loader) if each]
    except yaml.MarkedYAMLError as cause:
        line = f", line {cause.problem_mark.line + 1}" if cause.problem_mark else ""
        raise error(f"{path}{line}: not valid YAML: {cause.problem}") from None
    except (yaml.YAMLError, ValueError, OverflowError):  # the last two from an escape such as \U
        raise error(f"{path} is not a YAML file") from None
    if len(documents) > 1:
        raise error(f"{path} holds {len(documents)} YAML documents; put each in a file of its own")
    if documents and not isinstance(documents[0], dict):
        raise error(f"{path} should hold YAML keys and values, as in `key: value`")
    return documents[0] if documents else {}


def write_yaml(path: Path, values: dict[str, Any]) -> None:
    """Keys in the order given, each list of numbers on one line."""
    text = yaml.safe_dump(values, sort_keys=False, default_flow_style=None, width=1000)
    path.write_text(text, encoding="utf-8")
