"""Removing the flicker between sections: EMISAC."""
