"""The K-means features dock, its mosaic and its layers."""
