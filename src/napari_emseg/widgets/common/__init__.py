"""What the docks share. It imports none of them."""
