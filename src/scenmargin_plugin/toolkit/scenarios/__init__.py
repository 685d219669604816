"""The scenario models, and the errors that the toolkit lacks."""
