"""The search for a confidence set."""
