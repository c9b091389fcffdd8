"""Painting classes in the Boundaries dock."""
