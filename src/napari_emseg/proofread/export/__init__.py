"""Writing a project's neurons, shapes and tables for other programs."""
