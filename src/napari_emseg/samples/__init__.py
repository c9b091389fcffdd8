"""Volumes to try the plugin on."""
