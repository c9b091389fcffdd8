"""The Figures page of the Results dock."""
