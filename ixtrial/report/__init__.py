"""An analysis in words, tables and plots. It computes nothing."""
