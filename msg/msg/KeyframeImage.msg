# A keyframe's whole image, at any size. It is sent once: a map can do without any one.

uint8 protocol_version

string agent
uint64 run_id
uint32 sequence  # of the keyframe
uint8[] jpeg
uint8 camera  # its index in the rig
