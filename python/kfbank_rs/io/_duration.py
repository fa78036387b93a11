"""A monitor file's false-alarm interval, in rows or as a duration."""

from .._base.duration import as_row_count

__all__ = ["as_row_count"]
