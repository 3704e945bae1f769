"""A simulated accelerator: ordinary tensors on the device "sim", computed by the CPU's kernels.

It follows CUDA's rules of placement and logs each copy to the host. Importing this module
registers a PyTorch backend for the rest of the process, and nothing undoes that.
"""

import warnings
from functools import partial

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
DEVICE, CPU = torch.device("sim", 0), torch.device("cpu")
downloads = []  # the number of elements in each copy to the host

aten, Key = torch.ops.aten, torch._C.DispatchKey
DENSE, CSR, COO = "PrivateUse1", "SparseCsrPrivateUse1", "SparsePrivateUse1"
HOST_KEYS = {DENSE: "CPU", CSR: "SparseCsrCPU", COO: "SparseCPU"}
# These touch no values, so the CPU's kernels serve for the device's own tensors.
STRUCTURAL = {
    DENSE: {"as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"}
    | {"set_", "is_set_to"},
    CSR: {"crow_indices", "col_indices", "values", "_nnz", "sparse_dim", "dense_dim"},
    COO: {"_indices", "_values", "indices", "values", "_nnz", "sparse_dim", "dense_dim"}
    | {"is_coalesced", "_coalesced_", "_sparse_coo_tensor_with_dims"}
    | {"_sparse_coo_tensor_with_dims_and_tensors"},
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


def _host_kernel(op, key):
    return partial(op.redispatch, torch._C.DispatchKeySet(getattr(Key, HOST_KEYS[key])))


_set_storage = _host_kernel(aten.set_.source_Storage_storage_offset, DENSE)


def _point_at(tensor, host):
    """Make the device tensor `tensor` share the memory of `host`."""
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), DEVICE, memory.nbytes()
    )
    storage.host = memory
    return _set_storage(tensor, storage, host.storage_offset(), host.shape, host.stride())


def _with_signs(tensor, model):
    if model.is_conj():
        torch._C._set_conj(tensor, True)
    if model.is_neg():
        torch._C._set_neg(tensor, True)
    return tensor


def _on_device(host):
    if host.layout != torch.strided:
        return _rebuilt(host, _on_device, DEVICE)
    if host._is_zerotensor():  # forward mode's zeros, which have no memory
        host = torch.zeros(host.shape, dtype=host.dtype, device=CPU)
    return _with_signs(_point_at(torch._C._acc.create_empty_tensor((0,), host.dtype), host), host)


def _on_host(tensor):
    if tensor.layout != torch.strided:
        return _rebuilt(tensor, _on_host, CPU)
    host = torch.empty(0, dtype=tensor.dtype, device=CPU)
    host.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())
    return _with_signs(host, tensor)


def _rebuilt(sparse, move, device):
    options = {"size": sparse.shape, "device": device, "check_invariants": False}
    if sparse.layout == torch.sparse_coo:
        parts = move(sparse._indices()), move(sparse._values())
        return torch.sparse_coo_tensor(*parts, is_coalesced=sparse.is_coalesced(), **options)
    parts = sparse.crow_indices(), sparse.col_indices(), sparse.values()
    return torch.sparse_csr_tensor(*map(move, parts), **options)


def _may_be_on_host(op, tensor, args):
    name = op.overloadpacket.__name__
    if name == "copy_":
        return True
    if tensor is args[0] and (name.endswith("_") or name in INDEXING):
        return False
    if name in INDEXING and any(tensor is index for index in args[1]):
        return True
    return not tensor.ndim and (
        torch.Tag.pointwise in op.tags or name in INDEXING or "fill" in name
    )


def _compute(op, *args, **kwargs):
    originals = {}

    def lend(value):
        if isinstance(value, list | tuple):
            return [lend(item) for item in value]
        if not isinstance(value, torch.Tensor):
            return CPU if isinstance(value, torch.device) else value
        stranger = value.is_cpu or value.is_meta
        if stranger and not _may_be_on_host(op, value, args):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {op} got {DEVICE} and a "
                f"tensor of shape {tuple(value.shape)} on {value.device}"
            )
        host = value if stranger else _on_host(value)
        originals[id(host)] = value
        return host

    def take_back(host):
        if isinstance(host, list | tuple):
            return type(host)(map(take_back, host))
        if not isinstance(host, torch.Tensor):
            return host
        if id(host) not in originals:
            return _on_device(host)
        tensor = originals[id(host)]
        return tensor if tensor.shape == host.shape else _point_at(tensor, host)

    with torch._C.DisableTorchFunction():
        if op is aten._local_scalar_dense.default or (op is aten.copy_.default and args[0].is_cpu):
            downloads.append(args[0].numel())
        lent = lend(args), {name: lend(value) for name, value in kwargs.items()}
        return take_back(op(*lent[0], **lent[1]))


def _register(library):
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for qualified in torch._C._dispatch_get_all_op_names():
        space, _, full_name = qualified.partition("::")
        name, _, overload = full_name.partition(".")
        for key, host_key in HOST_KEYS.items():
            copies = (full_name, key) == ("copy_", DENSE)
            if space == "aten" and (copies or has_kernel(qualified, host_key)):
                op = getattr(getattr(aten, name), overload or "default")
                structural = name in STRUCTURAL[key]
                kernel = _host_kernel(op, key) if structural else partial(_compute, op)
                library.impl(op, kernel, key)


_library = torch.library.Library("aten", "IMPL")
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    _register(_library)
