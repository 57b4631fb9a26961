"""From an analysis plan to the report of a whole trial."""
