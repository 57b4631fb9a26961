"""Which column plays which part, and its cells as numbers, labels or visits in order."""
