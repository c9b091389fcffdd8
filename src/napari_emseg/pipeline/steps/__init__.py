"""The steps of the chain: what each does to a block, and how its results add up."""
