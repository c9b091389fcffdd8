"""A project on disk: its folder, volumes, journal and bookmarks."""
