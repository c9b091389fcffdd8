"""What the docks that run the chain share: its inputs, previews and results."""
