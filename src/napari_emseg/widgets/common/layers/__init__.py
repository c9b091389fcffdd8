"""Our volumes and projects as napari's layers."""
