"""Treatment machines: what their files say, and the pencil beams that follow from it."""
