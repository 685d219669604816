"""The scenario models."""
