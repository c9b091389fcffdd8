"""Finding organelles and other objects."""
