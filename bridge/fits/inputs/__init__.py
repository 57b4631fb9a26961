"""Check what a caller gives, and put it in the plain form that R receives."""
