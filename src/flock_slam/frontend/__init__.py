"""Corners, KLT, the tracker and descriptors: shared by the agent and the pair."""
