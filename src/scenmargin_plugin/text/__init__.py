"""Users' words: their files, keys and units, and the messages that they get."""
