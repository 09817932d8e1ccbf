# One view of a stereo pair's UAV, for its peer. It is never resent.

uint8 protocol_version

string sender
uint32 map_id                # the frame of the pose; 0 if the sender has none yet
int64 stamp_ns               # the image's instant on the IMU's clock, which both UAVs share
float64[16] imu_from_camera  # row-major 4x4
float32[3] antenna           # the UWB antenna in the IMU frame
float64[16] map_from_imu
float32 focal_px
int16[] xy_steps             # x, y for each feature: undistorted coordinates times 8000
uint8[] levels               # of the image pyramid
uint8[] descriptors          # 32 bytes for each feature
