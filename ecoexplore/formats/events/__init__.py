"""What the readers share in turning a file's events into those of a model."""
