"""The columns of a curve, stored sparsely where they are splines or indicators."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_srgca._runtime.jit import kernel
from bayes_srgca._types import Bools, Floats, Ints

Places = NDArray[np.int32]

_KERNEL_LAYOUT: Any = ["C", "W"]  # the one layout that the kernels are compiled for
#: Rows that are held densely at one time.
BLOCK_ROWS = 20_000
_SAMPLE_ROWS = 500  # enough to see which columns are mostly zero
# A spline's columns lie between 0 and 1, so a smaller difference of two is rounding error.
_ROUNDING = 1e-13
# With more products than this in a row, BLAS on dense blocks is faster than the sparse loop.
_MAX_SPARSE_PRODUCTS = 150


@dataclass(frozen=True, eq=False)
class Columns:
    """A matrix X = L·`mix`, where row i of L has `values[i]` at `places[i]` and zeros elsewhere.

    Without `places` and `mix`, X is `values` itself.

    Attributes
    ----------
    values, places : (rows, k) arrays
    mix : (columns of L, columns of X) array
    """

    values: Floats
    places: Places | None = None
    mix: Floats | None = None

    @classmethod
    def sparse(cls, matrix: Callable[[slice], Floats], rows: int) -> "Columns":
        """Store the matrix whose rows a function gives, a block at a time.

        The difference of two neighbouring I-splines is a B-spline, which is mostly zero. So L has
        a column's difference from the next one wherever that has more zeros than the column.
        """
        sample = matrix(slice(0, rows, max(rows // _SAMPLE_ROWS, 1)))
        width = sample.shape[1]
        counts = np.count_nonzero(_differences(sample, np.arange(width) < width - 1), axis=0)
        differenced = counts < np.count_nonzero(sample, axis=0)
        parts = []
        for start in range(0, max(rows, 1), BLOCK_ROWS):
            local = _differences(matrix(slice(start, start + BLOCK_ROWS)), differenced)
            parts.append(_nonzeros(local))
        most = max(values.shape[1] for values, _ in parts)
        values, places = (
            np.vstack([np.pad(each, ((0, 0), (0, most - each.shape[1]))) for each in arrays])
            for arrays in zip(*parts, strict=True)
        )
        mix = np.linalg.inv(np.eye(width) - np.eye(width, k=-1) * differenced)
        return cls(values, places, mix)

    @classmethod
    def indicators(cls, codes: Ints, count: int) -> "Columns":
        """Return a column for each of `count` codes; a row whose code is negative has zeros."""
        places = np.maximum(codes, 0).astype(np.int32)
        return cls((codes >= 0).astype(float)[:, None], places[:, None], np.eye(count))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Ints | slice) -> "Columns":
        places = None if self.places is None else self.places[rows]
        return Columns(self.values[rows], places, self.mix)

    def local(self) -> Floats:
        """Return L."""
        if self.places is None or self.mix is None:
            return self.values
        size = len(self.mix)
        cells = self.places + size * np.arange(len(self))[:, None]
        return np.bincount(cells.ravel(), self.values.ravel(), len(self) * size).reshape(
            len(self), size
        )

    def dense(self) -> Floats:
        """Return X."""
        return self.values if self.mix is None else self.local() @ self.mix

    def mixed(self, matrix: Floats) -> "Columns":
        """Return X·`matrix`."""
        if self.mix is None:
            return Columns(self.values @ matrix)
        return replace(self, mix=self.mix @ matrix)

    def followed_by(self, other: "Columns") -> "Columns":
        """Return these rows and then those of `other`."""
        both = np.vstack([self.dense(), other.dense()])
        return Columns(both) if self.mix is None else Columns.sparse(both.__getitem__, len(both))

    def times(self, coefficients: Floats) -> Floats:
        """Return X·c for each row c of `coefficients`; shape (len(coefficients), rows)."""
        if self.places is None or self.mix is None:
            return coefficients @ self.values.T
        out = np.empty((len(coefficients), len(self)))
        _multiply(self.values, self.places, coefficients @ self.mix.T, out)
        return out

    def totals(self, by_row: Floats, group: Ints | None = None, count: int = 1) -> Floats:
        """Return Xᵀ·`by_row` for each of `count` groups of rows; shape (count, columns)."""
        if group is None and self.mix is None:
            return (by_row @ self.values)[None]
        codes = np.zeros(len(self), np.int64) if group is None else group
        return Columns.indicators(codes, 1)._cross(self, by_row, count) @ self._mix

    def cross(self, other: "Columns", weights: Floats) -> Floats:
        """Return Xᵀ·diag(`weights`)·Y, where Y is `other`."""
        if self.values.shape[1] * other.values.shape[1] > _MAX_SPARSE_PRODUCTS:
            products = (self.local().T * weights) @ other.local()
        else:
            products = self._cross(other, weights, len(self._mix))
        return self._mix.T @ products @ other._mix

    def mean_squares(self) -> Floats:
        """Return Xᵀ·X over the number of rows."""
        return self.cross(self, np.full(len(self), 1 / max(len(self), 1)))

    def paired(self, matrix: Floats, other: "Columns") -> Floats:
        """Return the diagonal of X·`matrix`·Yᵀ, where Y is `other`."""
        out, inner = np.empty(len(self)), self._mix @ matrix @ other._mix.T
        _pair(*self._arrays, *other._arrays, inner, out)
        return out

    def triangle(self) -> Floats:
        """Return the R of X's QR decomposition, which has the same cross-products."""
        found = np.empty((0, self._mix.shape[1]))
        for start in range(0, len(self), BLOCK_ROWS):
            block = self[start : start + BLOCK_ROWS].dense()
            found = np.linalg.qr(np.vstack([found, block]), mode="r")
        return found

    @property
    def _mix(self) -> Floats:
        return np.eye(self.values.shape[1]) if self.mix is None else self.mix

    @property
    def _arrays(self) -> tuple[Floats, Places]:
        places = self.places
        if places is None:
            places = np.tile(np.arange(self.values.shape[1], dtype=np.int32), (len(self), 1))
        return np.require(self.values, float, _KERNEL_LAYOUT), np.require(
            places, None, _KERNEL_LAYOUT
        )

    def _cross(self, other: "Columns", weights: Floats, size: int) -> Floats:
        out = np.zeros((size, len(other._mix)))
        _add_products(
            *self._arrays, *other._arrays, np.require(weights, float, _KERNEL_LAYOUT), out
        )
        return out


def _differences(matrix: Floats, differenced: Bools) -> Floats:
    local, at = np.array(matrix, dtype=float), np.flatnonzero(differenced)
    steps = local[:, at] - local[:, at + 1]
    local[:, at] = np.where(np.abs(steps) < _ROUNDING * np.abs(local[:, at]), 0.0, steps)
    return local


def _nonzeros(matrix: Floats) -> tuple[Floats, Places]:
    """Return each row's entries that are not zero, and their places, padded with zeros."""
    rows, columns = np.nonzero(matrix)
    counts = np.bincount(rows, minlength=len(matrix))
    rank = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    values = np.zeros((len(matrix), counts.max(initial=1)))
    places = np.zeros(values.shape, np.int32)
    values[rows, rank], places[rows, rank] = matrix[rows, columns], columns
    return values, places


@kernel
def _multiply(values: Floats, places: Places, coefficients: Floats, out: Floats) -> None:
    for d in range(len(coefficients)):
        for i in range(len(values)):
            total = 0.0
            for k in range(values.shape[1]):
                total += values[i, k] * coefficients[d, places[i, k]]
            out[d, i] = total


@kernel
def _add_products(
    left: Floats, rows: Places, right: Floats, columns: Places, weights: Floats, out: Floats
) -> None:
    for i in range(len(weights)):
        for j in range(left.shape[1]):
            factor, row = weights[i] * left[i, j], rows[i, j]
            for k in range(right.shape[1]):
                out[row, columns[i, k]] += factor * right[i, k]


@kernel
def _pair(
    left: Floats, rows: Places, right: Floats, columns: Places, matrix: Floats, out: Floats
) -> None:
    for i in range(len(out)):
        total = 0.0
        for j in range(left.shape[1]):
            for k in range(right.shape[1]):
                total += left[i, j] * matrix[rows[i, j], columns[i, k]] * right[i, k]
        out[i] = total
