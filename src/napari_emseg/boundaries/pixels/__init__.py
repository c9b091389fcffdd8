"""Classifying each voxel by its features: the `filters` and `zernike` methods."""
