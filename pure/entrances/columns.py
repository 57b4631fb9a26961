"""What the engine makes of a table and its cells, so that `ixtrial` goes by the same rule."""

from pure.matrices.columns import Content, content, level_label, level_order
from pure.matrices.input_table import Table, is_table

__all__ = ["Content", "Table", "content", "is_table", "level_label", "level_order"]
