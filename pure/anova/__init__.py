"""The analysis by strata: a design's Hasse diagram, and the projections of an outcome on its strata."""
