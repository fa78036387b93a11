"""Cells of one length, as a grid of bytes. Machines write their times so."""

import io
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

MOST_BYTES = 40

_ABREAST = 64


def _changing(joined: NDArray[np.uint8], width: int) -> NDArray[np.intp]:
    """Return the places in which cells of this width differ."""
    # NumPy is slow over short rows, so the cells go many abreast.
    whole = len(joined) - len(joined) % (_ABREAST * width)
    wide, few = joined[:whole].reshape(-1, _ABREAST * width), joined[whole:]
    if whole:
        few = np.concatenate([wide.min(axis=0), wide.max(axis=0), few])
    return np.flatnonzero(np.ptp(few.reshape(-1, width), axis=0))


@dataclass(frozen=True, eq=False)
class Grid:
    """The first cell, and the digits in which the others differ from it.

    Few digits of a time change within a batch, so this is both quick to read and small to keep.
    """

    first: bytes
    places: NDArray[np.intp]
    digits: NDArray[np.uint8]
    """The values of the digits: `places` by cells."""

    @classmethod
    def of(cls, text: pl.Series) -> Self | None:
        """Return the grid of cells that differ in nothing but digits."""
        if not len(text) or text.has_nulls():
            return None
        first, lengths = text[0].encode(), text.str.len_bytes().to_numpy()
        if not 0 < len(first) <= MOST_BYTES or (lengths != len(first)).any():
            return None
        joined = np.frombuffer(text.str.join("").cast(pl.Binary)[0], dtype=np.uint8)
        places = _changing(joined, len(first))
        # What is below "0" wraps round.
        digits = np.empty((len(places), len(text)), dtype=np.uint8)
        for row, place in zip(digits, places, strict=True):
            np.subtract(joined[place :: len(first)], ord("0"), out=row)
        return cls(first, places, digits) if digits.max(initial=0) <= 9 else None

    def __len__(self) -> int:
        return int(self.digits.shape[1])

    def __getitem__(self, row: int) -> str:
        cell = np.frombuffer(self.first, dtype=np.uint8).copy()
        cell[self.places] = self.digits[:, row] + ord("0")
        return cell.tobytes().decode()

    def number(self, start: int, stop: int) -> NDArray[np.int32]:
        """Return what up to nine digits spell in each cell; or once, if all cells agree."""
        changing = dict(zip(self.places.tolist(), self.digits, strict=True))
        value = np.zeros(1, dtype=np.int32)
        for place in range(start, stop):
            value = value * 10 + changing.get(place, self.first[place] - ord("0"))
        return value

    def save(self, file: io.BytesIO) -> None:
        """Write the grid, for `load`."""
        np.savez(file, np.frombuffer(self.first, dtype=np.uint8), self.places, self.digits)

    @classmethod
    def load(cls, file: io.BytesIO) -> Self:
        """Read what `save` wrote."""
        with np.load(file) as arrays:
            first, places, digits = arrays.values()
        return cls(first.tobytes(), places, digits)
