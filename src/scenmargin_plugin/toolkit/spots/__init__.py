"""The spot generators, and the toolkit's steering information."""
