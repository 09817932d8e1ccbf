# The answer to range reports. On a thin link, it also says where the agent's odometry belongs.
# Arrays are flat and row-major.

uint8 protocol_version

string agent
uint64 run_id
uint32[] acknowledged  # the sequences that have come since the last answer

uint32 map_id
bool metric
float64[16] map_from_origin  # as in Feedback
# At each stamp, x of the odometry is at R (scale x) + shift in the map. A version of 0 gives
# only the newest stamp; any other gives the whole run.
uint32 version
int64[] stamps_ns
float64[] shifts  # N x 3
float32[] quaternions  # N x 4: x, y, z, w
float32[] scales
