"""Painting classes: the strokes, their file, and the classifier that follows them."""
