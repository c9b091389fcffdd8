"""Starting a project, from our own segmentation or from any tool's labels."""
