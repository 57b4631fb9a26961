"""What the data suggest that the user has not said. It is only ever pointed out, and never acted on."""
