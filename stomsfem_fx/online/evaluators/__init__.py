"""The ways from a chunk of variables to the blocks' entries. `protocol` says what they have in common."""
