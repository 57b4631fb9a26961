"""From a formula's text to R code that holds none of it."""
