"""Two UAVs as one stereo camera: peer to peer, with no server."""
