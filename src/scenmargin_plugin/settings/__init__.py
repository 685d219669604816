"""The settings of a run, and the files and keywords that they come from."""
