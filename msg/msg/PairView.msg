# One image's corners and odometry, for the relative pose of two UAVs. It is never resent, and
# needs no earlier one. Arrays are flattened row by row.

uint8 protocol_version

string agent
uint64 run_id                  # a new one means a new odometry frame
int64 stamp_ns                 # by the clock that the two UAVs share
float64[16] odom_from_camera   # 4 x 4, at the instant of the image; gravity is along -z

# The tracked corners come first. A few views a second have further corners, at several scales,
# and a descriptor for each corner of both kinds.
uint32[] track_ids             # increasing
float32[] xy                   # N x 2, undistorted: (X/Z, Y/Z) in the optical frame
float32[] pixel_sizes          # N: of a pixel at that corner's scale, in those units
uint8[] descriptors            # N x 32, or empty
