"""The Proofread dock and its parts.

A `ProofreadSession` holds what is selected, pinned and marked, and the views and pages only listen
to it. The crosshair and the zoom live in napari's own sliders and camera (`navigator`), so any dock
can move all the views. The side planes and 3D are plain Qt widgets: further napari canvases would
slice whole sections and upload meshes on the window's thread, and they pick a face, not a point.
Every view turns a click into a voxel for `mouse`, so each tool works in all of them. Edits are made
on the window's thread, and slow readers take a snapshot to a worker.
"""
