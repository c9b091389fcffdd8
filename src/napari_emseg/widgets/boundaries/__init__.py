"""The Boundaries dock, and painting classes in it."""
