# A team of any size (--agents N), spread around a ring in a hall that grows with it.
seed: 3
world: {walls_m: 4.0, floor_m: 1.2, ceiling_m: 4.0}
team: {agents: 4, duration_s: 60}
