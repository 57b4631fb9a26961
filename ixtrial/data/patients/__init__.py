"""The `Trial`: one row for each patient analysed, and an account of the rest."""
