"""What is benchmarked: each flight alone, then the teams."""

from dataclasses import dataclass

HALL = tuple(f"MH_0{number}" for number in range(1, 6))
ROOM = tuple(f"V1_0{number}" for number in range(1, 4))


@dataclass(frozen=True)
class Part:
    """Cases whose images are of one kind. Each case names the flights that fly together."""

    title: str
    cases: dict[str, tuple[str, ...]]


_WHOLE = {
    **{name: (name,) for name in HALL + ROOM},
    "MH_01-03": HALL[:3],
    "MH_01-05": HALL,
    "V1_01-03": ROOM,
}

PARTS = {
    "real": Part(
        "Real images: short clips of EuRoC",
        {
            **{name: (name,) for name in ("MH_01_flight", "MH_03_flight", "MH_01_start")},
            "MH_01+03_flight": ("MH_01_flight", "MH_03_flight"),
        },
    ),
    "rendered": Part(
        "Rendered images along whole EuRoC flights, with real IMU but for MH_02", _WHOLE
    ),
    "euroc": Part("Real images: the EuRoC sequences", _WHOLE),
}

# Joint-map ATE in metres on the whole real sequences, from Table 1 of Schmuck et al., "COVINS:
# Visual-Inertial SLAM for Centralized Collaboration" (2021). It may have been aligned with scale.
PUBLISHED = {
    "COVINS": {"MH_01-03": 0.024, "MH_01-05": 0.036, "V1_01-03": 0.042},
    "ORB-SLAM3": {"MH_01-03": 0.041, "MH_01-05": 0.082, "V1_01-03": 0.048},
    "CVI-SLAM": {"MH_01-03": 0.054, "MH_01-05": 0.091},
}
