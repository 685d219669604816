"""How the work runs: compiled loops, threads, memory and progress."""
