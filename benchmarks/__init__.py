"""The scripts behind docs/benchmarks.md. Run one from the repository's root:

    python -m benchmarks.GROUP.NAME

| group | question |
|---|---|
| neurons | How right are the neurons, on which tissue, and by which method? |
| annotation | How right are painted classes, objects, outlines and synapses? |
| proofreading | What does proofreading gain, and how exact are the measurements? |
| speed | How long does it take, and how does that grow? |
| ablations | What does each part of a method add? |

`shared` has what several groups use.
"""
