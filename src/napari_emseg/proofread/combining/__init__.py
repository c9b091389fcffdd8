"""Joining copies of one project that were edited apart.

It is a three-way merge. The copies' steps form one graph, which gives the base of any two
(`history`). All cuts and strokes are laid over each other into pieces (`overlay`), and a `version`
is an id for each piece, with facts under their edits' keys. `merging` and `neurons` merge those.
The new journal has edits that build the tables, then a record of each of the copies' edits, and
last a combine edit with the conflicts, where undo stops (`records`).
"""
