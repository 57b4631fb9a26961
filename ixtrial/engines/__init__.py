"""The engines' door: a model becomes formula text, and tables are asked of `pure` or of R."""
