"""From a sheet of cells to a checked trial. Both engines start here."""
