"""From affinities to fragments: pieces small enough to lie within one neuron each."""
