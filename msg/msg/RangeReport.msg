# The ranges that an agent has measured and, on a thin link, its keyframes' odometry.
# It is resent until acknowledged. Arrays are flat and row-major.

uint8 protocol_version

string agent
uint64 run_id
uint32 sequence

string radios  # their names, one a line
int64[] range_stamps_ns
uint8[] range_radios  # N x 2: indices among those names
float32[] range_metres
float32[] range_sigmas  # 0 if unknown

bool has_imu  # if not, the poses have no scale and do not know gravity
int64[] pose_stamps_ns
float64[] pose_positions  # N x 3
float32[] pose_quaternions  # N x 4: x, y, z, w
uint32 version  # of the last whole correction that it holds
