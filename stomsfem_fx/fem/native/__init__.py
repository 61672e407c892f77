"""A user's DOLFINx objects in a case: Functions and UFL expressions as fields, and UFL forms as outputs.

They may be distributed, while our problem is whole on every rank. So `gather.gather_case` copies them
once, collectively, into plain arrays. From then on they are evaluated by location, without
communication, on any mesh: the user's own, a refined one, or a part of one.
"""
