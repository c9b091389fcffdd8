"""The napari docks, reader, writer and samples. No other package imports Qt or napari."""
