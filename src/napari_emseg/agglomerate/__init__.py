"""From a region graph to a history of merges."""
