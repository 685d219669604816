"""Dose from sparse matrices, whichever engine fills them."""
