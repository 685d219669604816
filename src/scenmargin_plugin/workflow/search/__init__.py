"""Searches that optimise again and again: to meet goals, and to match a coverage."""
