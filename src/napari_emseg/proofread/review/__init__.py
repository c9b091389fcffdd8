"""The review queue, tracing, and active learning: which question to put to the user next.

`candidates` lists what could be asked, `signs` describes it, `detector` gives the odds, `ranking`
keeps each neuron's best, `second_looks` finds likely slips, and `queue` makes the question.
Synapses are asked about by `synapse_queue`.
"""
