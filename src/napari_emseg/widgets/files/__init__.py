"""napari's reader, writer and samples."""
