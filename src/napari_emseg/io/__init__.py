"""Volumes on disk: one file for each format, listed in `formats`, behind `volumes`."""
