"""R scripts that run without Python."""
