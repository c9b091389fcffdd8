"""The review queue, tracing, and active learning: which question to put to the user next."""
