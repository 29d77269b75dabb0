"""PyTorch's table of C functions for DLPack, through which the kernels take their tensors."""

import ctypes
from typing import NamedTuple

import torch

VERSION = 1  # the major one, within which DLPack keeps the layouts that the kernels rely on


class _Table(ctypes.Structure):
    """`DLPackExchangeAPI` of `dlpack.h`. Only its first three fields are alike in any version."""

    _fields_ = (
        ("major", ctypes.c_uint32),
        ("minor", ctypes.c_uint32),
        ("earlier", ctypes.c_void_p),  # the table of an earlier version, if there is one
        ("allocator", ctypes.c_void_p),
        ("managed_from_object", ctypes.c_void_p),
        ("managed_to_object", ctypes.c_void_p),
        ("view_from_object", ctypes.c_void_p),  # which a library may leave out
    )


class Functions(NamedTuple):
    to_tensor: int
    from_tensor: int


def functions() -> Functions | None:
    """Their addresses, or None if PyTorch has no table of this `VERSION` that holds both."""
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    capsule = getattr(torch.Tensor, "__dlpack_c_exchange_api__", None)
    try:
        address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(
            capsule, b"dlpack_exchange_api"
        )
    except ValueError:  # it is no capsule of that name
        return None
    while address:
        table = _Table.from_address(address)
        if table.major == VERSION:
            found = Functions(table.managed_to_object, table.view_from_object)
            return found if all(found) else None
        address = table.earlier
    return None
