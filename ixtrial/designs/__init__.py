"""A trial before it has any data: its sizes, its variances, its ANOVA skeleton and its diagrams."""
