"""Where the steps run: in memory as one block, or by blocks in a work folder."""
