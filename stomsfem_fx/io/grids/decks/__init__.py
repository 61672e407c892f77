"""Reservoir grids in the formats of Eclipse and OPM Flow: text decks, and EGRID files with their INIT."""
