"""Volumes, blocks, options, progress and errors: what every other package builds on."""
