"""From a table to a model matrix: `input_table` -> `columns` -> `frame` -> `encoding`."""
