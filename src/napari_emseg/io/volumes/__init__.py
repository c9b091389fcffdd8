"""Volumes on disk. `access` reads and writes them by name, in a format that `registry` lists."""
