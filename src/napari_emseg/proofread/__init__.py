"""Projects: edits that are never lost, and a queue of what to look at next."""
