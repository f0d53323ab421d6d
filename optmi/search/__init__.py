"""What a search over theta needs, whatever the model: coordinates fitted to it, and a way down with no derivative."""
