"""The Link sections dock."""
