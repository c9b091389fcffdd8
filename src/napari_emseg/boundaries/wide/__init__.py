"""Sparse wide learning (Maitin-Shepard 2015, chapter 5): the `wide` method."""
