"""Tables: those of points and synapses that users bring, and the CSV that we write."""
