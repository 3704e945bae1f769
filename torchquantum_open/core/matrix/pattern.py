"""Where the entries of a sparse matrix lie. Structure is NumPy; only values are tensors."""

import numpy as np
import torch
from torch import Tensor


class Pattern:
    """Positions in a matrix of `shape`: int64, sorted by row and then by column, each once."""

    __slots__ = ("_indptr", "_on_device", "_transposed", "cols", "rows", "shape")

    def __init__(self, shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray) -> None:
        self.shape = shape
        self.rows = rows
        self.cols = cols
        self._indptr: np.ndarray | None = None
        self._on_device: tuple[Tensor, Tensor] | None = None
        self._transposed: tuple[Pattern, np.ndarray | None] | None = None

    def __reduce__(self) -> tuple:
        return Pattern, (self.shape, self.rows, self.cols)

    @property
    def nnz(self) -> int:
        return len(self.rows)

    @property
    def indptr(self) -> np.ndarray:
        """Row i holds the entries from `indptr[i]` up to `indptr[i + 1]`."""
        if self._indptr is None:
            indptr = np.zeros(self.shape[0] + 1, dtype=np.int64)
            np.bincount(self.rows, minlength=self.shape[0]).cumsum(out=indptr[1:])
            self._indptr = indptr
        return self._indptr

    def keys(self) -> np.ndarray:
        """The positions in the matrix flattened by rows; increasing."""
        return flat_positions(self.shape, self.rows, self.cols)

    def on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Rows and columns as tensors on `device`."""
        if device.type == "cpu":
            return torch.from_numpy(self.rows), torch.from_numpy(self.cols)
        if self._on_device is None or self._on_device[0].device != device:
            # What is kept must outlive the transform or inference mode that first asks for it.
            with torch._C._DisableFuncTorch(), torch.inference_mode(False):
                self._on_device = index_on(self.rows, device), index_on(self.cols, device)
        return self._on_device

    def transposed(self) -> tuple["Pattern", np.ndarray | None]:
        """The transposed pattern, and the order of our entries in it (None if unchanged)."""
        if self._transposed is None:
            shape = self.shape[::-1]
            if (self.cols[1:] >= self.cols[:-1]).all():
                self._transposed = Pattern(shape, self.cols, self.rows), None
            else:
                order = self.cols.argsort(kind="stable")
                self._transposed = Pattern(shape, self.cols[order], self.rows[order]), order
        return self._transposed

    def same_as(self, other: "Pattern") -> bool:
        return self is other or (
            self.shape == other.shape
            and self.nnz == other.nnz
            and bool((self.cols == other.cols).all() and (self.rows == other.rows).all())
        )


def index_on(index: np.ndarray, device: torch.device) -> Tensor:
    tensor = torch.from_numpy(index)
    return tensor if device.type == "cpu" else tensor.to(device)


def flat_positions(shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    if int(shape[0]) * int(shape[1]) >= 2**63:
        raise ValueError(f"a matrix of shape {shape} has more positions than int64 can number")
    return rows * shape[1] + cols


def merge(
    shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray
) -> tuple[Pattern, np.ndarray | None]:
    """The pattern of positions in any order, and each one's place in it (None if already so)."""
    keys = flat_positions(shape, rows, cols)
    if (keys[1:] > keys[:-1]).all():
        return Pattern(shape, rows, cols), None
    # The stable sort is linear on input made of a few sorted runs, as sums and products are.
    order = keys.argsort(kind="stable")
    keys = keys[order]
    is_new = np.empty(len(keys), dtype=bool)
    is_new[0] = False
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    places = np.empty_like(order)
    places[order] = is_new.cumsum()
    is_new[0] = True
    firsts = order[is_new]
    return Pattern(shape, rows[firsts], cols[firsts]), places
