"""Neuroglancer's precomputed format: volumes, and the shapes and properties of their segments."""
