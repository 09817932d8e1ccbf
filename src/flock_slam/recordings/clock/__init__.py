"""Clocks that jump in mid-recording: finding the jumps, and stamps that do not have them."""
