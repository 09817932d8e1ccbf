"""The place index that a driver gives its server."""

from pathlib import Path

from flock_slam.recordings.vocabulary import read_vocabulary
from flock_slam.server.places import Index
from flock_slam.server.word_index import WordIndex


def index_for(vocabulary: Path | str | None) -> Index | None:
    """Bags of that file's words; with no file None, which leaves the server its own index."""
    return WordIndex(read_vocabulary(Path(vocabulary).expanduser())) if vocabulary else None
