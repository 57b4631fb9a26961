"""Whether something that was saved is still as it was."""
