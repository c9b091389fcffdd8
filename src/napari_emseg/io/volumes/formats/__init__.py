"""One module for each format of volume."""
