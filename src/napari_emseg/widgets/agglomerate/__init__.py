"""The Agglomeration dock and its pages."""
