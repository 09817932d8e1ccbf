# The keyframe of an agent with several cameras or depth: a Keyframe of its first camera, and more.
# Arrays are flat and row-major. A transform is a 4 x 4 matrix: a_from_b takes b's coordinates to a's.

uint8 protocol_version

# A trajectory is named by agent and run id. Its keyframes are numbered from 0.
string agent
uint64 run_id
uint32 sequence

# The image's own stamp. It was taken time_offset_s later on the IMU's clock.
int64 stamp_ns
float64 time_offset_s

# The rig travels with every keyframe, so that the server needs no configuration.
string camera_model
uint32[2] image_size  # width, height
float64[] intrinsics  # fx, fy, cx, cy, then the distortion
float64[16] imu_from_camera
float64[4] imu_noise  # gyro density and walk, accelerometer density and walk

# The state at the instant of the image.
float64[16] odom_from_imu
float64[3] velocity  # in the odometry frame
float64[6] bias  # gyro, then accelerometer
float32[36] pose_covariance  # as in nav_msgs/Odometry
bool at_rest  # it has not moved since the keyframe before

# Tracked corners come first, one for each track id; multi-scale ORB follows. Descriptors are
# those of the last features: any before them keep the one they had in the keyframe before.
uint32[] track_ids
uint16[] pixel_steps  # N x 2, in 1/65535 of the image's longer side
uint8[] levels
uint8[] descriptors  # N x 32

# Map points, in this keyframe's camera frame: each when it is new, and again if it moves.
uint32[] point_track_ids
float32[] point_positions  # N x 3

# Earlier keyframes whose odometry the filter has since refined.
uint32[] updated_sequences
float64[] updated_odom_from_imu  # N x 4 x 4

# IMU samples, and the stamps of the tracked frames, that no earlier keyframe carried.
int64[] imu_stamps_ns
float32[] imu_gyro  # N x 3
float32[] imu_accel  # N x 3
int64[] frame_stamps_ns

# With no IMU, "imu" means the camera, lengths are of unknown scale, and each of those frames
# comes with its pose, since the server cannot work it out.
bool has_imu
float32[] keyframe_from_frames  # N x 4 x 4

bool metric  # its odometry is in metres

# The cameras after the first, as the agent now has them.
string camera_models  # with a space between two
uint32[] image_sizes  # 2 each
uint8[] intrinsics_counts
float64[] joined_intrinsics
float64[] imu_from_cameras  # 16 each
# By camera, from the first: its stereo partner, or 0 if it has none.
uint8[] partners

# The views of those that are tracked, one after another, each like the first camera's.
uint8[] view_cameras
uint32[] view_counts  # 3 each: tracks, features, descriptors
uint32[] view_track_ids
uint16[] view_pixel_steps
uint8[] view_levels
uint8[] view_descriptors

# For each tracked corner of every view, from the first camera's: its inverse depth by the stereo
# partner or the depth camera, and one over the sigma of that; or two zeros.
float32[] depths
