"""The Proofread dock and its parts."""
