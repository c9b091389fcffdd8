"""The Segment dock, and its trial on the view."""
