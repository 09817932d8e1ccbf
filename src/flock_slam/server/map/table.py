"""Columns of equal length that grow together."""

from typing import Any

import numpy as np

from flock_slam.geometry.arrays import Array


class Table:
    """Each column is an attribute: an array of the rows so far, replaced when rows are added."""

    def __init__(self, **blanks: Any) -> None:
        """`blanks` gives each column's type and shape, and the value with which a row begins."""
        self._blanks = {name: np.asarray(blank) for name, blank in blanks.items()}
        self._stores = {name: blank[None][:0].copy() for name, blank in self._blanks.items()}
        self._count = 0
        self.add(0)

    def __len__(self) -> int:
        return self._count

    def keep(self, rows: Array) -> None:
        """Drop all rows but those given, which are renumbered from 0."""
        self._stores = {name: getattr(self, name)[rows] for name in self._stores}
        self._count = len(rows)
        self.add(0)

    def splice(self, first: int, end: int, **values: Array) -> None:
        """Put as many rows or fewer in the place of those from `first` to `end`."""
        after = first + len(next(iter(values.values())))
        for name, store in self._stores.items():
            store[after : after + self._count - end] = store[end : self._count]
            store[first:after] = values[name]
        self._count -= end - after
        self.add(0)

    def add(self, count: int, **values: Any) -> Array:
        """Append rows, and return their indices."""
        first, self._count = self._count, self._count + count
        for name, store in self._stores.items():
            if self._count > len(store):
                grown = np.empty((self._count * 3 // 2, *store.shape[1:]), store.dtype)
                grown[:first] = store[:first]
                store = self._stores[name] = grown
            store[first : self._count] = values.get(name, self._blanks[name])
            setattr(self, name, store[: self._count])
        return np.arange(first, self._count)
