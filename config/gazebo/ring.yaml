# Vehicles start on the floor around a ring, and each flies on into the route of the one ahead.
# The ring grows with their number.
seed: 1
world: {walls_m: 3.0, ceiling_m: 3.0}
ring: {vehicles: 2, radius_m: 2.5, overlap_m: 4.0}
