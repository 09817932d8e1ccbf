"""The node of a variable-baseline stereo pair's UAV."""
