"""The streams of random numbers that the core draws from, kept apart from the samplers' and from each other.

Stored models depend on these numbers.
"""

TRAINING = 1000
CHECK = 1001
PICTURES = 1002
TRIALS = 1003
CHECK_POOL = 1004
SPREAD = 1005
MESH_CHECK = 1006
