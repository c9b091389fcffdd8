"""The frame of every dock: its place in the window, its one job, and what it says."""
