"""Back ends that compile a Pyomo model once and solve it many times. Nothing here knows any statistics."""
