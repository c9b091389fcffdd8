"""Edits: what one holds, and how each of the user's gestures becomes one."""
