"""Ascents to a mode, and hints of where to start the next."""
