"""Grids and tables of numbers, from the files that people keep them in."""
