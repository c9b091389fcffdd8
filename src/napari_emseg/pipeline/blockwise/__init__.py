"""Where the steps run: in memory as one block, or by blocks in a work folder.

Tasks exchange voxels through chunk files in the work folder. The
calling process has only the first two columns of the graph's statistics, and the full rows lie in
the folder, one `Part` for each block. A greedy method merges those by levels, one that needs voxels
goes by `block_merging`, and any other gets the whole graph.
"""
