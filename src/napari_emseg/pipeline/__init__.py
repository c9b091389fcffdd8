"""The whole chain: models, training and segmenting."""
