"""The objectives, and the criteria that they stand for."""
