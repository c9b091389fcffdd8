"""The CELIS dock and its parts."""
