"""`emseg demo`: its window and its tour."""
