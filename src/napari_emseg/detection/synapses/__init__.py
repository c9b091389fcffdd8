"""Synapses, found by judging the contacts between neurons."""
