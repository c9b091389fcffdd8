"""The Annotate dock: painting classes, and outlining cells."""
