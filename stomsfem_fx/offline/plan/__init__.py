"""Choosing whatever a case leaves open, from counted work and seeded trials."""
