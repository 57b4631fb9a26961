"""From a file to a checked trial. Both engines start here."""
