"""From raw EM, or a boundary map made elsewhere, to affinities."""
