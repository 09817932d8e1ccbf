# One round of a stereo pair's ADMM. It is never resent; the next one replaces it.

uint8 protocol_version

string sender
uint32 map_id
int64 stamp_ns
float64[16] imu_from_camera  # row-major 4x4
float32[3] antenna           # the UWB antenna in the IMU frame

# For the formation: the sender's own motion at stamp_ns, and its scene's depth.
float64[3] position
float32[3] velocity
float32 depth

# For each keyframe of either UAV in the sender's window.
uint8[] sides          # 0 for the leader's
int64[] stamps_ns
float64[] positions    # x, y, z of the IMU in the map
float32[] quaternions  # x, y, z, w
float32[] duals        # six: the gradient of the sender's cost by rotation, then position

# An outline of the sender's cost, from which the receiver shapes its penalty.
float32[] weights      # of an observation, for each keyframe
float32[] points       # x, y, z of a sample, relative to the first position
uint8[] seen_from      # eight bytes for each point: a bit for each keyframe
float32 range_weight
float32[4] imu_noise
float32[121] prior     # square root of the information on the oldest tilt, velocity and biases
