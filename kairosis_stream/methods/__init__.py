"""Weightings and centres behind one interface, and the table of their names."""
