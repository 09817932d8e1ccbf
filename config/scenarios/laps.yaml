# One UAV, round a ring of 36 m, ten times.
seed: 3
world: {walls_m: 4.0, floor_m: 1.2, ceiling_m: 4.0, clutter: 0.4}
team: {agents: 1, duration_s: 360}
