"""Edits: what one holds, and how each of the user's gestures becomes one.

`gestures` works an edit out without changing anything, which is also how a split is previewed. A
stroke or a cut makes a new fragment, as a packed mask over the stored chunks, and recounts contacts
within its own box. Other edits touch only tables, so their cost does not depend on the voxels.
"""
