"""`power`: the power of a planned trial under the analysis that will be reported, and the size that it needs."""
