"""An outline from a click or a box, by Segment Anything or by our own membranes."""
