"""The three planes and 3D, around napari's canvas."""
