"""Pixels without OpenGL: sections, surfaces, and the look of a question."""
