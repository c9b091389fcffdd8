"""From the fragments of single sections to neurons: fusion, and cross-classification."""
