"""From a file or a data frame to a `Sheet` of cells, before any column has a role."""
