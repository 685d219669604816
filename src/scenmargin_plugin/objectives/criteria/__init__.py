"""Criteria: what a dose is worth, given a weight for each voxel. One kind a file."""
