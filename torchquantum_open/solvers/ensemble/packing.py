"""Jobs, tallies and errors as bytes, for the way between processes.

An executor's own pickler may know no lambdas, or pass each tensor through a file descriptor.
"""

import io
import pickle
import traceback
from dataclasses import replace
from typing import Any

import cloudpickle
from torch import Tensor

from torchquantum_open.core.tracking import is_tracked, is_varied, outside_transforms, plain
from torchquantum_open.solvers.ensemble.job import Job
from torchquantum_open.solvers.ensemble.tally import Kept, Tally


class _JobPickler(cloudpickle.Pickler):
    """A worker must notice if a function in `e_ops` has a derivative, but tangents cannot travel.

    So whatever is varied in any mode arrives as a tensor that requires a gradient.
    """

    found_varied = False

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Tensor) and is_tracked(value):
            varied = is_varied(value)
            self.found_varied |= varied
            return _leaf, (plain(value), varied)
        if isinstance(value, Tensor):
            with outside_transforms():
                return value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        return super().reducer_override(value)


def _leaf(values: Tensor, varied: bool) -> Tensor:
    return values.requires_grad_(varied)


def pack_job(job: Job) -> bytes:
    stream = io.BytesIO()
    pickler = _JobPickler(stream)
    try:
        pickler.dump(job)
    except (TypeError, ValueError, RuntimeError, pickle.PicklingError) as error:
        raise TypeError(
            f"a function of the model, events or e_ops cannot be sent to the executor's workers: "
            f"{error}; let it use only objects that can be pickled, or use a ThreadPoolExecutor"
        ) from error
    pickle.dump(pickler.found_varied, stream)
    return stream.getvalue()


def unpack_job(payload: bytes) -> Job:
    stream = io.BytesIO(payload)
    job, found_varied = pickle.load(stream), pickle.load(stream)
    return replace(job, recording=job.recording or found_varied)


class _OutcomePickler(pickle.Pickler):
    """A view would take all of its base along."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Tensor) and value.untyped_storage().nbytes() > value.nbytes:
            return value.clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        return NotImplemented


def pack_outcome(outcome: tuple[Tally, Kept]) -> bytes:
    stream = io.BytesIO()
    _OutcomePickler(stream, pickle.HIGHEST_PROTOCOL).dump(outcome)
    return stream.getvalue()


def pack_error(error: Exception) -> bytes:
    """With its traceback as a note. One that pickling cannot rebuild becomes a RuntimeError."""
    note = "On a worker:\n" + "".join(traceback.format_exception(error)).rstrip()
    try:
        copy = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(note)
    return cloudpickle.dumps(copy)


def unpack_outcome(answer: bytes) -> tuple[Tally, Kept]:
    """Raises the error, if that is what was packed."""
    with outside_transforms():
        outcome = pickle.loads(answer)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
