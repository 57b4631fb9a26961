"""The types of the notes on a fit that ixtrial says in its own words."""

from pure.errors import AliasingNote, BoundaryNote, HugeVarianceNote

__all__ = ["AliasingNote", "BoundaryNote", "HugeVarianceNote"]
