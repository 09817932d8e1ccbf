# The acknowledgement, and the changes to the piece of map that an agent holds.
# Arrays are flat and row-major. A transform is a 4 x 4 matrix: a_from_b takes b's coordinates to a's.

uint8 protocol_version

string agent
uint64 run_id
uint32 sequence
uint32 acknowledged  # every keyframe with a lower sequence has arrived
bool whole  # it replaces the local map, rather than changing it

uint32 map_id
# For an agent with no IMU, the next two also scale.
# The product of the merges so far: from the map in which this trajectory began to this one.
float64[16] map_from_origin
# Where the server puts the odometry frame, going by the newest keyframe.
float64[16] map_from_odom

# The covisible keyframes to hold, and the poses of those that are new to it or have moved.
uint32[] keyframe_ids
uint32[] posed_keyframe_ids
float32[] posed_map_from_camera  # N x 4 x 4

# Their points, in the map frame: new ones in full, moved ones by position, dropped ones by id.
uint32[] point_ids
float32[] point_positions  # N x 3
uint8[] point_descriptors  # N x 32
bool[] point_from_other_agent
uint32[] moved_point_ids
float32[] moved_point_positions  # N x 3
uint32[] dropped_point_ids

bool metric  # the map's unit is the metre
