"""From data and settings to a plan: the checked trial, its model, and every table to ask of an engine."""
