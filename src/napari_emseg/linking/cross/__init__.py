"""Cross-classification clustering, or 3C (Saribekyan 2017)."""
