"""The Boundary classifiers dock: comparing two, and learning from neurons."""
