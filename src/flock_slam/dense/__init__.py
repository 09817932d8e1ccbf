"""Surfaces from depth images: a sparse TSDF, its mesh, sub-volumes and depth calibration."""
