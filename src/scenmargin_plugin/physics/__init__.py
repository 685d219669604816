"""Beams, machines and spots, and the registration of images."""
