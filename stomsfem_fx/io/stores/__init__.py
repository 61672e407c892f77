"""The stored model and checkpoints, and writing files so that a kill loses nothing."""
