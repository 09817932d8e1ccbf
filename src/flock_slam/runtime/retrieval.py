"""The place index that a driver gives its server."""

from pathlib import Path

from flock_slam.recordings.formats.vocabulary import read_vocabulary
from flock_slam.server.loop_closing.bag_of_words import BagOfWordsIndex
from flock_slam.server.loop_closing.place_recognition import Index


def index_for(vocabulary: Path | str | None) -> Index | None:
    """Bags of that file's words; with no file None, which leaves the server its own index."""
    return BagOfWordsIndex(read_vocabulary(Path(vocabulary).expanduser())) if vocabulary else None
