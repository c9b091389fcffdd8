"""The edge features of Bogovic et al. (2013), from a window around each decision point."""
