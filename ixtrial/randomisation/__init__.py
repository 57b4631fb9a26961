"""`randomise` and `allocate`: concealed lists, and allocations from them, that can be made again in any language."""
