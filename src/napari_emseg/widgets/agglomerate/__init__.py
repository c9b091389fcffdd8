"""The Agglomerate dock and its pages."""
