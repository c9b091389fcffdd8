"""Volumes on disk: one file for each format, behind `volumes.read_volume` and `write_volume`."""
