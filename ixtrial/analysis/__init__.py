"""The three steps of an analysis: `prepare`, `fit` and `summarise`. They make numbers and findings, and no layout."""
