"""The one place where files become text, however an editor or a spreadsheet saved them."""

import codecs
import gzip
import re
import zlib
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
# No-break spaces, the typographic minus, invisible marks and DOS's end of file.
_PLAIN = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: None, 0x200B: None, 0x1A: None}
_PLAIN |= {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full-width letters and digits


def read_text(path: Path, error: type[FlockError]) -> str:
    """The text of a file, gzipped or not, with `\\n` line ends. Failures are raised as `error`."""
    try:
        data = path.read_bytes()
        if data.startswith(_GZIP_MARK):
            data = gzip.decompress(data)
    except FileNotFoundError:
        raise error(f"{path}: no such file") from None
    except IsADirectoryError:
        raise error(f"{path} is a folder; name a file") from None
    except (OSError, EOFError, zlib.error) as cause:
        raise error(f"{path} cannot be read: {getattr(cause, 'strerror', '') or cause}") from None
    # Keys and numbers are ASCII, so a legacy code page can spoil only comments.
    text = data.decode(_encoding_of(data), errors="replace").rstrip("\0")
    if "\0" in text:
        raise error(f"{path} is not a text file")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_PLAIN)
    return re.sub(r"\r+\n?", "\n", text)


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

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(None, None, f"{key.value} comes twice", key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_yaml(path: Path, error: type[FlockError]) -> dict[str, Any]:
    """The keys of a YAML file, OpenCV's dialect included. Values are text, lists and dicts."""
    text = re.sub(r"(?m)^[ \t]*%YAML.*", "", read_text(path, error))
    # YAML forbids indenting by tabs. One counts as a level of the file's own indentation.
    text = text.expandtabs(min(map(len, re.findall(r"(?m)^ +(?=[\w-])", text)), default=2))
    try:
        documents = [each for each in yaml.load_all(text, _Loader) if each]
    except yaml.MarkedYAMLError as cause:
        line = f", line {cause.problem_mark.line + 1}" if cause.problem_mark else ""
        raise error(f"{path}{line}: not valid YAML: {cause.problem}") from None
    except (yaml.YAMLError, RecursionError):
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
