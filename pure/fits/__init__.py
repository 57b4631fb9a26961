"""The public functions and the fits that they return, with the results that lie behind those."""
