"""The region graph, its statistics, and the features of its edges."""
