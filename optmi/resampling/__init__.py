"""Seeds, draws, the parallel map and progress."""
