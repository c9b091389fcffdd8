"""Pixels without OpenGL, so at any size and in a worker: sections, surfaces, pages and films."""
