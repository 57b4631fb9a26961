"""The model functions, and the fits that they return."""
