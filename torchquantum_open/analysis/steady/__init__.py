"""States that a master equation leaves unchanged, or repeats with its drive."""
