"""A simulated pair's flight, written as two recordings with their ranges."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from flock_slam.model.errors import RecordingError
from flock_slam.model.ranges import Radios, Ranges, Tag
from flock_slam.recordings.formats.ranges import write_radios, write_ranges
from flock_slam.sim.pair_flight import PairFlight

_RANGES, _RADIOS = "ranges.csv", "anchors.yaml"
_RECEIPT = "simulated.txt"  # marks the recordings as ours to replace


def check_replaceable(flight: PairFlight, out: Path) -> None:
    """Refuse to write over anything but an earlier simulation."""
    found = [out / each for each in _parts(flight) if os.path.lexists(out / each)]
    if found and not (out / _RECEIPT).is_file():
        raise RecordingError(f"{found[0]} exists and was not simulated; choose another --out")


def write_recordings(flight: PairFlight, out: Path) -> None:
    """An earlier simulation in `out` is replaced only once this one is whole."""
    with TemporaryDirectory(prefix=".unfinished-", dir=out) as temporary:
        draft = Path(temporary)
        for craft in flight.craft:
            craft.write(draft / craft.name)
        write_ranges(draft / _RANGES, Ranges.join(flight.ranges))
        tags = {craft.name: Tag(craft.name, craft.antenna_m) for craft in flight.craft}
        write_radios(draft / _RADIOS, Radios(tags=tags))
        (out / _RECEIPT).write_text(
            "Rendered images, synthetic IMU and ranges.\n", encoding="utf-8"
        )
        for part in _parts(flight):
            shutil.rmtree(out / part, ignore_errors=True)
            (out / part).parent.mkdir(exist_ok=True)
            (draft / part).replace(out / part)


def _parts(flight: PairFlight) -> list[str]:
    return [*(f"{craft.name}/mav0" for craft in flight.craft), _RANGES, _RADIOS]
