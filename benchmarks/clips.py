"""Cut the clips that the tests and benchmarks use from EuRoC's official ASL folders.

  python benchmarks/clips.py ~/euroc --out data     # ~/euroc holds MH_01_easy, MH_03_medium, ...
  export FLOCK_SLAM_DATA=$PWD/data

A clip whose sequence is not there is left out. The published figures are of copies whose images
were stored as JPEG; these keep EuRoC's PNG, so expect differences as between two start times.
"""

import argparse
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from flock_slam.model.errors import FlockError, RecordingError
from flock_slam.sim.recorded import find_flight

_MARGIN_NS = 1_001_000_000  # of IMU and truth, before the first image and after the last
_TRUTH = "state_groundtruth_estimate0"


@dataclass(frozen=True)
class Clip:
    """The stamps of the first and the last image, of `cam0` and of `cam1` if it has one."""

    sequence: str
    cam0_ns: tuple[int, int]
    cam1_ns: tuple[int, int] | None = None


CLIPS = {
    "MH_01_flight": Clip("MH_01", (1403636623863555584, 1403636659313555456)),
    "MH_01_start": Clip(
        "MH_01",
        (1403636579763555584, 1403636605713555456),
        (1403636584763555584, 1403636599713555456),
    ),
    "MH_03_flight": Clip("MH_03", (1403637149188318976, 1403637177638319104)),
    "MH_05_short": Clip("MH_05", (1403638538577829376, 1403638546527829504)),
    "V1_01_short": Clip("V1_01", (1403715285262142976, 1403715289712143104)),
    "V1_01_still": Clip("V1_01", (1403715273262142976, 1403715277962142976)),
}


def cut_clip(clip: Clip, sequence: Path, folder: Path) -> None:
    """Write `folder/mav0`, whole or not at all."""
    around_ns = clip.cam0_ns[0] - _MARGIN_NS, clip.cam0_ns[1] + _MARGIN_NS
    spans = {"cam0": clip.cam0_ns, "cam1": clip.cam1_ns, "imu0": around_ns, _TRUTH: around_ns}
    folder.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch) / folder.name
        for sensor, span_ns in spans.items():
            if span_ns:
                _cut_sensor(sequence / "mav0" / sensor, draft / "mav0" / sensor, *span_ns)
        draft.rename(folder)


def _cut_sensor(source: Path, target: Path, first_ns: int, last_ns: int) -> None:
    header, *rows = (source / "data.csv").read_text().splitlines()
    rows = [row for row in rows if row and first_ns <= int(row.partition(",")[0]) <= last_ns]
    is_camera = source.name.startswith("cam")
    ends = [int(row.partition(",")[0]) for row in rows[:1] + rows[-1:]]
    if not rows or (is_camera and ends != [first_ns, last_ns]):
        raise RecordingError(f"{source} does not cover the clip; give the whole official sequence")
    target.mkdir(parents=True)
    (target / "data.csv").write_text("\n".join([header, *rows, ""]))
    if (source / "sensor.yaml").is_file():
        shutil.copyfile(source / "sensor.yaml", target / "sensor.yaml")
    if is_camera:
        (target / "data").mkdir()
        for name in (row.partition(",")[2].strip() for row in rows):
            shutil.copyfile(source / "data" / name, target / "data" / name)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("euroc", type=Path, help="holds MH_01_easy, MH_03_medium, ...")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="gets euroc/CLIP")
    parser.add_argument("--only", nargs="+", choices=CLIPS, default=CLIPS, metavar="CLIP")
    options, found = parser.parse_args(), False
    for name in options.only:
        try:
            sequence = find_flight(options.euroc, CLIPS[name].sequence)
        except FlockError as error:
            print(f"{name}: left out: {error}")
            continue
        folder, found = options.out / "euroc" / name, True
        if folder.exists():
            print(f"{name}: {folder} is there already")
        else:
            cut_clip(CLIPS[name], sequence, folder)
            print(f"{name}: {folder}")
    if not found:
        sys.exit(f"error: {options.euroc} holds none of the sequences; unpack them there")


if __name__ == "__main__":
    try:
        main()
    except (FlockError, OSError) as error:
        sys.exit(f"error: {error}")
