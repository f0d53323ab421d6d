"""The searches over theta: for the index, for each draw's infimum, and for the ends of a confidence set."""
