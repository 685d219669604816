"""Dose from stored matrices, whichever engine fills them."""
