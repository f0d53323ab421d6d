"""What only an algorithm needs. None of it is a display of a paper."""
