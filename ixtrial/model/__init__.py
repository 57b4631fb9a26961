"""The model that a checked trial calls for, as a value, and the structure that goes with it."""
