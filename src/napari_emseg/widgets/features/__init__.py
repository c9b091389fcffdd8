"""The Features dock and its mosaic."""
