"""Segmentation fusion (Vázquez-Reina et al. 2011)."""
