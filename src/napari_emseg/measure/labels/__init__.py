"""Whether a user's labels are ids, and lie on their image. Start at `check.py`."""
