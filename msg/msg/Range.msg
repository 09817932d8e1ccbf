# One distance between two radios, as a UWB driver publishes it.

int64 stamp_ns  # on the clock of the robot's images, which the whole team shares
string tag      # the radio on this robot
string other    # an anchor, or a tag on another robot
float32 range   # metres
float32 sigma   # its standard deviation in metres; 0 if unknown
