"""Variable-baseline stereo: two UAVs, a range between them, and one window solved by both.

After Karrer and Chli, Distributed Variable-Baseline Stereo SLAM from two UAVs.
"""
