# Some bricks of a sub-volume, in an agent's odometry frame. It is resent until its receipt comes.

uint8 protocol_version

string agent
uint64 run_id  # drawn by the mesher when it starts; it is not the agent's
uint32 sequence
uint32 sub_volume  # the pieces of one share this number

float64 voxel_m
float64[3] origin

# The odometry while it was fused. Only its first piece has that.
int64[] stamps_ns
float64[] odom_from_imu  # 4 x 4 each, by rows

int64[] keys  # of the bricks
uint8[] voxels  # zlib of five byte planes: distance, weight, green, and red and blue less green
