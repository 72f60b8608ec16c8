"""Writers of the forms in which models come, independent of `save`."""

import itertools
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp


def cell(*items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array


def write(path, variables):
    if path.suffix == ".mat":
        scipy.io.savemat(path, variables)
    elif path.suffix == ".npz":
        np.savez(path, **variables)
    else:
        with h5py.File(path, "w") as file:
            file.update(variables)
    return path


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, classname):
    """A compressed element of class 17, as MATLAB writes a string, a table or an ss."""
    flags, shape = element(6, struct.pack("<II", 13, 0)), element(5, struct.pack("<II", 6, 1))
    handle = element(14, flags + shape + element(1, b"") + element(6, bytes(24)))
    words = b"".join(element(1, word.encode()) for word in (name, "MCOS", classname))
    packed = zlib.compress(element(14, element(6, struct.pack("<II", 17, 0)) + words + handle))
    return struct.pack("<II", 15, len(packed)) + packed


def write_version_73(path, variables):
    """MATLAB's layout: a user block, reversed dimensions, and cells as references.

    A dictionary is a struct, a list a cell, and a tuple of dictionaries an array of structs.
    """

    numbers = itertools.count()

    def links(group, name, items):
        refs = group.file.require_group("#refs#")
        column = [[put(refs, f"r{next(numbers)}", item).ref] for item in items]
        return group.create_dataset(name, data=column, dtype=h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                put(node, field, item)
        elif isinstance(value, tuple):
            node, kind = group.create_group(name), "struct"
            for field in value[0]:
                links(node, field, [item[field] for item in value])
        elif isinstance(value, list):
            node, kind = links(group, name, value), "cell"
        elif sp.issparse(value):
            node, kind = group.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["data"], node["ir"] = value.data, value.indices.astype(np.uint64)
        else:
            node, kind = group.create_dataset(name, data=value.T, compression="gzip"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def text_folder(folder, sys, suffix, render):
    named = {name: getattr(sys, name) for name in "ABCDE" if getattr(sys, name) is not None}
    for name, M in (named | {f"N{k}": Nk for k, Nk in enumerate(sys.N, 1)}).items():
        content = render(M)
        (folder / (name + suffix)).write_bytes(
            content.encode() if isinstance(content, str) else content
        )
    return folder


def table(M, delimiter=",", number=repr):
    return "".join(delimiter.join(map(number, row)) + "\n" for row in M.tolist())


def refused(match):
    return pytest.raises(ValueError, match=match)
