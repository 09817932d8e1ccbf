# Fifty UAVs for a minute, on a ring of 250 m in a sparsely furnished hall.
seed: 3
world: {walls_m: 4.0, floor_m: 1.2, ceiling_m: 4.0, clutter: 0.4}
team: {agents: 50, duration_s: 60, spacing_m: 5}
