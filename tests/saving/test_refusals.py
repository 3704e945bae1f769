"""Damaged, foreign and impossible files get a ValueError, and nothing else happens."""

import copy
import io
import json
import os
import pickle
import struct
import tracemalloc
import zipfile
from contextlib import suppress
from functools import reduce
from operator import getitem

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchquantum_open as tq
from tests.saving.likeness import assert_alike, readable
from tests.saving.specimens import everything

SMALL = {"op": tq.destroy(3).to_sparse(), "x": np.array([1.5])}


def unpacked(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    return json.loads(members.pop("data.json")), members


def packed(path, document, members, compression=zipfile.ZIP_STORED):
    path.unlink(missing_ok=True)  # overwriting makes some file systems wait for the disk
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr(
            "data.json", document if isinstance(document, str) else json.dumps(document)
        )
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def path(tmp_path):
    tq.qsave(SMALL, tmp_path / "file")
    return tmp_path / "file.qu"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The document and the arrays of each specimen."""
    path, found = tmp_path_factory.mktemp("specimens") / "file.qu", {}
    for name, value in everything().items():
        tq.qsave(value, path)
        found[name] = unpacked(path)
    return found


def refused(path, message):
    """With that message, and in less than a megabyte."""
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"cannot load '.*{path.name}': .*{message}"):
            tq.qload(path)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_every_truncation(path):
    for length in reversed(range(1, path.stat().st_size)):
        os.truncate(path, length)
        with pytest.raises(ValueError, match="truncated"):
            tq.qload(path)


def test_a_flipped_byte_is_refused_or_harmless(path):
    whole, refusals = path.read_bytes(), 0
    for place in range(len(whole)):
        flipped = whole[place] ^ (1 << place % 8)
        with path.open("r+b") as file:
            file.write(whole[:place] + bytes([flipped]))
        try:
            found = tq.qload(path)
        except ValueError:
            refusals += 1
        else:
            assert_alike(found, SMALL)
    assert refusals > 0.8 * len(whole)


def written_by(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"t, Pe\n0, 1\n", "not a zip"),
        (pickle.dumps([1.0]), r"QuTiP's qsave.*tq.qsave\(tq.Qobj\(qutip.qload"),
        (written_by(lambda file: np.savez(file, x=[1])), "numpy.load"),
        (written_by(lambda file: torch.save([1], file)), "torch.load"),
    ],
    ids=["empty", "text", "pickle", "npz", "torch"],
)
def test_foreign_files(path, content, message):
    path.write_bytes(content)
    refused(path, message)


def test_a_newer_file_says_so_whatever_it_holds(path):
    document = {"format": "torchquantum_open", "version": 2, "other": 1}
    refused(packed(path, document, {"new.bin": b""}), "version 2 .* upgrade")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1]", "another format"),
        ('{"format": "torchquantum_open", "version": "1"}', "its version is '1'"),
        ("{", "damaged"),
        ("[NaN]", "NaN is not JSON"),
        ("[" * 100_000, "nested too deeply"),
        ("9" * 5000, "damaged"),
    ],
    ids=range(6),
)
def test_bad_json(path, text, message):
    refused(packed(path, text, {}), message)


def test_a_compression_bomb(path):
    document, members = unpacked(path)
    refused(packed(path, " " * 2**23, members, zipfile.ZIP_DEFLATED), "compressed")
    with zipfile.ZipFile(packed(path, document, members), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("int8.npy", bytes(2**23))
    refused(path, "int8.npy is compressed")


def test_a_member_that_claims_more_than_the_file(path):
    whole = bytearray(path.read_bytes())
    struct.pack_into("<II", whole, whole.index(b"PK\x01\x02") + 20, 2**31, 2**31)
    path.write_bytes(whole)
    refused(path, "claims 2,147,483,648 bytes")


def test_bad_members(path):
    document, members = unpacked(path)
    vast = members["float64.npy"].replace(b"(1,), }" + b" " * 15, b"(1" + b"0" * 15 + b",), }")
    refused(packed(path, document, members | {"float64.npy": vast}), "claims 1,000,000,000,000,000")
    objects = written_by(lambda file: np.save(file, np.array([print], object)))
    refused(packed(path, document, members | {"float64.npy": objects}), "not a flat array")
    refused(packed(path, document, members | {"object.npy": objects}), "unknown member")
    refused(packed(path, document, {}), "does not fit")


def test_arrays_may_not_overlap(path):
    tq.qsave(np.zeros(10_000), path)
    document, members = unpacked(path)
    document["data"] = [document["data"]] * 500
    refused(packed(path, document, members), r"data\[1\]: .* does not fit among the others")


def nested(depth):
    return reduce(lambda inner, _: [inner], range(depth), 1)


def enr(sizes, excitations):
    return {"sizes": sizes, "excitations": excitations}


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("ket", ["kind"], "os.system", "the kind 'os.system' is unknown"),
        ("ket", ["colour"], 1, "the field 'colour' is unknown"),
        ("ket", ["values", "shape"], [10**9, 10**9], "does not fit"),
        ("ket", ["values", "shape"], [0, 2**40, 2**40], "no array can have"),
        ("ket", ["values", "offset"], -1, "offset must be from 0"),
        ("ket", ["values", "dtype"], "object", "dtype 'object' is unknown"),
        ("ket", ["dims"], [[2, 2], [1]], r"shape \(..., 4, 1\), got \(6, 1\)"),
        ("ket", ["superrep"], "choi", "mean 'ket'"),
        ("sparse", ["dims"], [[2] * 5000, [2] * 5000], "more positions than int64"),
        ("sparse", ["dims"], [[3], [2]], "columns must be from 0 to 1"),
        ("sparse", ["dims"], [[enr([10**6] * 100, 10**6)], [3]], "too many modes"),
        ("none", [], nested(200), "nested more than 64 deep"),
        ("keys", ["keys", 0], [], "hashable"),
        ("keys", ["keys", 0], "kind", "differ"),
        ("seed", ["pool_size"], 10**9, "pool_size must be from 4"),
        ("driven", ["coefficients", -1, "factors", 0, "text"], "open('x')", "arithmetic"),
        ("mesolve", ["times", "shape"], [2], r"each of expect must have the shape \(..., 2\)"),
        ("mesolve", ["states", 0], 1, "each of states must be of type Qobj"),
        ("mcsolve", ["count"], 10**12, "for 1000000000000 trajectories"),
        ("mcsolve", ["batch_shape"], [10**12], "each of expect"),
        ("mcsolve", ["channel_shape"], [0], "jump_channels must be from"),
        ("mcsolve", ["channel_shape"], [10**12], "channel_shape cannot be"),
        ("smesolve", ["channel_shape"], [5, 2], "too few channels"),
        ("heomsolve", ["final_ado_state", "hierarchy"], 1, "hierarchy must be from 0 to 0"),
        ("dsf_mesolve", ["subsystems"], [1], "subsystems must be from 0 to 0"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isalpha() else "",
)
def test_impossible_claims(files, path, name, place, value, message):
    document, members = copy.deepcopy(files[name])
    *parents, last = ["data", *place]
    reduce(getitem, parents, document)[last] = value
    refused(packed(path, document, members), message)


@pytest.mark.parametrize("depth", [5, 10**15])
def test_a_hierarchy_is_counted_before_it_is_built(files, path, depth):
    document, members = copy.deepcopy(files["heomsolve"])
    document["shared"][0]["max_depth"] = depth
    refused(packed(path, document, members), "do not have 7 labels")


def test_unsorted_entries(path):
    document, members = unpacked(path)
    indices = written_by(lambda file: np.save(file, np.array([1, 0, 2, 1])))
    refused(packed(path, document, members | {"int64.npy": indices}), "sorted")


def places(node, place=()):
    yield place
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield from places(node[key], (*place, key))


def use(value):
    """Read all that can be read. A ValueError is still an answer."""
    with suppress(ValueError):
        repr(value)
        if isinstance(value, tq.Result):
            readable(value)


JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 9)
    | st.sampled_from([2**31, 2**53, 2**63, 10**30, 0.5, "", "tensor", "array", "bool", "int64"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("kind"), inner),
    max_leaves=4,
)


@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_any_change_of_the_json_gives_a_value_or_a_value_error(files, tmp_path_factory, data):
    original, members = files[data.draw(st.sampled_from(list(files)))]
    document, anywhere = copy.deepcopy(original), st.sampled_from(list(places(original))[1:])
    *parents, last = data.draw(anywhere)
    parent = reduce(getitem, parents, document)
    if data.draw(st.integers(0, 4)):
        parent[last] = data.draw(JUNK | anywhere.map(lambda at: reduce(getitem, at, original)))
    else:
        del parent[last]
    path = packed(tmp_path_factory.getbasetemp() / "changed.qu", document, members)
    try:
        value = tq.qload(path)
    except ValueError as error:
        message = str(error)
    else:
        use(value)
        return
    assert message.startswith("cannot load")
