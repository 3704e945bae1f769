"""Where the entries of a sparse matrix lie. Structure is NumPy; only values are tensors."""

import numpy as np
import torch
from torch import Tensor

from torchquantum_open.core.arguments import CPU, tensor_on


class Pattern:
    """Positions in a matrix of `shape`: int64, sorted by row and then by column, each once.

    They are given as rows and columns or as keys, and the other form is made when first needed,
    so a long sum never works out rows and columns.
    """

    __slots__ = ("_indptr", "_keys", "_on_device", "_positions", "_transposed", "nnz", "shape")

    def __init__(self, shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray) -> None:
        self._start(shape, len(rows))
        self._positions: tuple[np.ndarray, np.ndarray] | None = rows, cols

    @staticmethod
    def from_keys(shape: tuple[int, int], keys: np.ndarray) -> "Pattern":
        pattern = object.__new__(Pattern)
        pattern._start(shape, len(keys))
        pattern._keys = keys
        return pattern

    def _start(self, shape: tuple[int, int], nnz: int) -> None:
        self.shape = shape
        self.nnz = nnz
        self._keys: np.ndarray | None = None
        self._positions = None
        self._indptr: np.ndarray | None = None
        self._on_device: tuple[Tensor, Tensor] | None = None
        self._transposed: tuple[Pattern, np.ndarray | None] | None = None

    def __reduce__(self) -> tuple:
        return Pattern, (self.shape, self.rows, self.cols)

    @property
    def rows(self) -> np.ndarray:
        return (self._positions or self._split_keys())[0]

    @property
    def cols(self) -> np.ndarray:
        return (self._positions or self._split_keys())[1]

    @property
    def indptr(self) -> np.ndarray:
        """Row i holds the entries from `indptr[i]` up to `indptr[i + 1]`."""
        if self._indptr is None:
            self._indptr = self.rows.searchsorted(np.arange(self.shape[0] + 1))
        return self._indptr

    def keys(self) -> np.ndarray:
        """The positions in the matrix flattened by rows; increasing."""
        if self._keys is None:
            self._keys = keys_of(self.shape, self.rows, self.cols)
        return self._keys

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The place of each of `keys` among our entries, or `nnz` where there is none."""
        places = self.keys().searchsorted(keys)
        if self.nnz:
            places[self.keys().take(places, mode="clip") != keys] = self.nnz
        return places

    def on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Rows and columns as tensors on `device`."""
        if device == CPU:
            return torch.from_numpy(self.rows), torch.from_numpy(self.cols)
        if self._on_device is None or self._on_device[0].device != device:
            # What is kept must outlive the transform or inference mode that first asks for it.
            with torch._C._DisableFuncTorch(), torch.inference_mode(False):
                self._on_device = tensor_on(self.rows, device), tensor_on(self.cols, device)
        return self._on_device

    def transposed(self) -> tuple["Pattern", np.ndarray | None]:
        """The transposed pattern, and the order of our entries in it (None if unchanged)."""
        if self._transposed is None:
            shape, rows, cols = self.shape[::-1], self.rows, self.cols
            if np.count_nonzero(cols[1:] < cols[:-1]):
                order = cols.argsort(kind="stable")
                self._transposed = Pattern(shape, cols[order], rows[order]), order
            else:
                self._transposed = Pattern(shape, cols, rows), None
        return self._transposed

    def has_single_entries(self) -> bool:
        """Whether no row has more than one."""
        rows = self.rows
        return not np.count_nonzero(rows[1:] == rows[:-1])

    def same_as(self, other: "Pattern") -> bool:
        return self is other or (
            self.nnz == other.nnz
            and self.shape == other.shape
            and not np.count_nonzero(self.keys() != other.keys())
        )

    def _split_keys(self) -> tuple[np.ndarray, np.ndarray]:
        self._positions = np.divmod(self.keys(), self.shape[1])
        return self._positions


def keys_of(shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Positions in a matrix of `shape` flattened by rows."""
    if int(shape[0]) * int(shape[1]) >= 2**63:
        raise ValueError(f"a matrix of shape {shape} has more positions than int64 can number")
    return rows * shape[1] + cols


def merge(shape: tuple[int, int], keys: np.ndarray) -> tuple[Pattern, np.ndarray | None]:
    """The pattern of `keys` in any order, and each one's place in it (None if already there)."""
    if not np.count_nonzero(keys[1:] <= keys[:-1]):
        return Pattern.from_keys(shape, keys), None
    # The stable sort is linear on input made of a few sorted runs, as sums and products are.
    order = keys.argsort(kind="stable")
    keys = keys[order]
    is_new = np.zeros(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    places = np.empty_like(order)
    places[order] = is_new.cumsum()
    is_new[0] = True
    return Pattern.from_keys(shape, keys[is_new]), places


def union(large: Pattern, small: Pattern) -> tuple[Pattern, np.ndarray]:
    """What `merge` gives for the keys of both, but by searching for the few, without a sort."""
    kept, added = large.keys(), small.keys()
    at = kept.searchsorted(added)
    is_new = kept.take(at, mode="clip") != added
    places = at + is_new.cumsum() - is_new
    is_kept = np.ones(large.nnz + np.count_nonzero(is_new), dtype=bool)
    is_kept[places[is_new]] = False
    keys = np.empty(len(is_kept), dtype=np.int64)
    keys[is_kept], keys[places] = kept, added
    return Pattern.from_keys(large.shape, keys), np.concatenate([is_kept.nonzero()[0], places])
