"""Tensors [B, S, L, ...] inside a kernel. As in PyTorch, an axis of size 1 stands for any index.

An index into `Complex` or `Real` gives 16 lanes along L, from there on. The last window of a row
moves back to fit, and so repeats some lanes. That does no harm where no kernel reads what it
writes, and a sum leaves those lanes out by `once`. A float or None, which is 0, passes as a tensor
with L = 0. No index is checked, so each kernel begins with `fit`.
"""

import operator
from typing import Annotated, Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    box,
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    unbox,
)

from unfolded_admm.estimators.kernels.simd.dlpack import LANES, MASK, NUMBERS, PAIRS, type_word
from unfolded_admm.estimators.kernels.simd.jit import inlined, intrinsic
from unfolded_admm.estimators.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    first,
    joined,
    parts_of,
    shuffled,
    where,
)

_WORD = ir.IntType(64)


class Grid(types.Type):
    """`NUMBERS` are single values. A `MASK` is `LANES` that may lack leading axes. `PAIRS` are a
    real tensor [..., 2]. The `parts` of a complex row are twice as many real lanes."""

    def __init__(self, dtype: Any, ndim: int, kind: int, parts: bool = False) -> None:
        self.dtype, self.ndim, self.kind, self.parts = dtype, ndim, kind, parts
        self.bits = Lanes.of(dtype).bits
        self.item = dtype if kind == NUMBERS else Lanes(self.bits) if parts else Lanes.of(dtype)
        super().__init__(f"Grid({dtype}, {ndim}, {kind}, {parts})")

    def arranged(self, value: Any) -> Any:
        """The same values, in the form that can be read directly."""
        if not isinstance(value, torch.Tensor):
            return value if value is None else float(value)
        value, axis = value.detach().resolve_conj().resolve_neg(), 2 - self.ndim
        if self.kind == NUMBERS or value.ndim < -axis:
            return value
        if self.kind != PAIRS and value.stride(axis) == 1:
            return value  # and no copy, since a kernel may write into it
        source, target = (axis - 1, -2) if self.kind == PAIRS else (axis, -1)
        return value.movedim(source, target).contiguous().movedim(target, source)


Complex = Annotated[Any, Grid(types.complex64, 4, LANES)]
Real = Annotated[Any, Grid(types.float32, 4, LANES)]
Mask = Annotated[Any, Grid(types.float32, 4, MASK)]
Parts = Annotated[Any, Grid(types.complex64, 4, LANES, True)]
Pairs = Annotated[Any, Grid(types.complex64, 4, PAIRS, True)]
Matrices = Annotated[Any, Grid(types.complex64, 5, LANES)]
Numbers = Annotated[Any, Grid(types.float32, 4, NUMBERS)]
Phasors = Annotated[Any, Grid(types.complex64, 4, NUMBERS)]
Table = Annotated[Any, Grid(types.float32, 2, NUMBERS)]
Indices = Annotated[Any, Grid(types.int64, 1, NUMBERS)]


@register_model(Grid)
class _GridModel(models.StructModel):
    def __init__(self, manager: Any, grid: Grid) -> None:
        sizes = types.UniTuple(types.int64, grid.ndim)
        members = [
            ("data", types.voidptr),
            ("owner", types.int64),
            ("shape", sizes),
            ("steps", sizes),
        ]
        super().__init__(manager, grid, members)


make_attribute_wrapper(Grid, "shape", "shape")


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    """A C function of words and pointers. Whether it gave 0, as a 32-bit number."""
    words = [_WORD(a) if isinstance(a, int) else a for a in arguments]
    words = [w if w.type == _WORD else builder.ptrtoint(w, _WORD) for w in words]
    kind = ir.FunctionType(ir.IntType(32), [_WORD] * len(words))
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return cgutils.is_null(builder, builder.call(function, words))


def _table(builder: Any) -> Any:
    known = builder.module.globals.get("ua_table")
    return ir.GlobalVariable(builder.module, _WORD, "ua_table") if known is None else known


@unbox(Grid)
def _unbox(grid: Grid, value: Any, c: Any) -> Any:
    made = c.context.make_helper(c.builder, grid)
    spare = cgutils.alloca_once(c.builder, _WORD, 2 * WIDTH)
    description = type_word(grid.dtype), grid.ndim, grid.kind
    failed = _call(
        c.builder, "ua_read", _table(c.builder), value, *description, spare, made._getpointer()
    )
    with cgutils.if_unlikely(c.builder, failed):
        c.pyapi.err_set_none("PyExc_BufferError")
    return NativeValue(made._getvalue(), failed)


@box(Grid)
def _box(grid: Grid, value: Any, c: Any) -> Any:
    tensor = cgutils.alloca_once_value(c.builder, c.pyapi.get_null_object())
    _call(c.builder, "ua_to_tensor", c.context.make_helper(c.builder, grid, value).owner, tensor)
    return c.builder.load(tensor)


def allocator(annotation: Any) -> Any:
    """A function of the shape. Its result must be returned exactly once, or given to `free`."""
    grid = annotation.__metadata__[0]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        made = context.make_helper(builder, grid)
        made.shape = context.cast(
            builder, values[0], signature.args[0], types.UniTuple(types.int64, grid.ndim)
        )
        description = type_word(grid.dtype), grid.ndim, grid.kind
        failed = _call(builder, "ua_allocate", _table(builder), *description, made._getpointer())
        with cgutils.if_unlikely(builder, failed):
            context.call_conv.return_user_exc(builder, MemoryError)
        return made._getvalue()

    return intrinsic(lambda _, shape: (grid(shape), lower))


new_complex, new_real, new_parts, new_pairs = map(allocator, (Complex, Real, Parts, Pairs))
new_matrices, new_numbers, new_phasors = map(allocator, (Matrices, Numbers, Phasors))


@intrinsic
def free(_: Any, grid: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        _call(builder, "PyMem_RawFree", context.make_helper(builder, grid, values[0]).owner)
        return context.get_dummy_value()

    return types.none(grid), lower


def _viewer(kind: int, as_parts: bool = False) -> Any:
    return intrinsic(
        lambda _, g: (Grid(g.dtype, g.ndim, kind, as_parts)(g), lambda c, b, s, v: v[0])
    )


numbers, lanes, parts = _viewer(NUMBERS), _viewer(LANES), _viewer(LANES, True)


@intrinsic
def fit(_: Any, shape: Any, grids: Any) -> Any:
    """Decline unless all the `grids` broadcast to `shape`. Lanes have its L, and numbers L = 1."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        wanted = cgutils.unpack_tuple(builder, values[0])
        good = builder.icmp_signed(">", wanted[2], _WORD(0))
        for grid, value in zip(grids, cgutils.unpack_tuple(builder, values[1]), strict=True):
            sizes = cgutils.unpack_tuple(builder, context.make_helper(builder, grid, value).shape)
            for axis, (size, full) in enumerate(zip(sizes, wanted, strict=True)):
                same = builder.icmp_signed("==", size, full)
                shared = builder.icmp_signed("<=", size, _WORD(1))
                if axis == 2 and grid.kind != NUMBERS:
                    same = builder.and_(same, builder.icmp_signed(">=", full, _WORD(WIDTH)))
                    shared = cgutils.is_null(builder, size)
                fits = shared if axis == 2 and grid.kind == NUMBERS else builder.or_(same, shared)
                good = builder.and_(good, fits)
        with cgutils.if_unlikely(builder, builder.not_(good)):
            context.call_conv.return_user_exc(builder, BufferError)
        return context.get_dummy_value()

    return types.none(shape, grids), lower


@numba.njit(inline="always")
def rows(grid: Any) -> Any:
    """The indices of all axes but L."""
    return np.ndindex((grid.shape[0], grid.shape[1], grid.shape[3]))


@inlined
def check_bins(bins: Indices, size: int) -> None:
    for d in range(bins.shape[0]):
        if not 0 <= bins[d] < size:
            raise BufferError


@inlined
def once(values: Any, start: int, length: int) -> Any:
    """The values of the window at `start`, with 0 in the lanes that the window before had too."""
    repeated = start + WIDTH - length
    return where(first(repeated), 0 * values, values) if repeated > 0 else values


class Scratch(types.Type):
    def __init__(self, item: Lanes) -> None:
        self.item, self.bits = item, item.bits
        super().__init__(f"Scratch({item})")


@register_model(Scratch)
class _ScratchModel(models.StructModel):
    def __init__(self, manager: Any, kind: Scratch) -> None:
        owner = "owner", types.MemInfoPointer(types.voidptr)
        super().__init__(
            manager, kind, [("data", types.CPointer(kind.item)), ("columns", types.intp), owner]
        )


@intrinsic
def scratch(_: Any, rows: Any, columns: Any, like: Any) -> Any:
    """A workspace of [rows, columns] lanes like these, with real and imaginary parts apart."""
    size = cgutils.intp_t(WIDTH * like.bits // 8 << like.is_complex)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        made, count = context.make_helper(builder, Scratch(like)), builder.mul(*values[:2])
        made.owner = context.nrt.meminfo_alloc_aligned(builder, builder.mul(count, size), 128)
        made.data = builder.bitcast(context.nrt.meminfo_data(builder, made.owner), made.data.type)
        made.columns = values[1]
        return made._getvalue()

    return Scratch(like)(types.intp, types.intp, like), lower


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    # Loops over antennas and users are short, and unrolling them only costs time.
    builder.function.attributes.add("optsize")
    grid, kinds = signature.args[:2]
    made, many = context.make_helper(builder, grid, values[0]), isinstance(kinds, types.BaseTuple)
    given = (
        zip(kinds, cgutils.unpack_tuple(builder, values[1]), strict=True)
        if many
        else [(kinds, values[1])]
    )
    indices = [context.cast(builder, index, kind, types.int64) for kind, index in given]
    if isinstance(grid, Scratch):
        return builder.gep(
            made.data, [builder.add(builder.mul(indices[0], made.columns), indices[1])]
        )
    address, steps = made.data, cgutils.unpack_tuple(builder, made.steps)
    stored = context.get_value_type(grid.item)
    if grid.kind != NUMBERS:
        length = builder.shl(builder.extract_value(made.shape, 2), _WORD(int(grid.parts)))
        last = builder.sub(length, _WORD(WIDTH))
        indices[2] = builder.select(builder.icmp_signed("<", indices[2], last), indices[2], last)
        steps[2] = builder.ashr(steps[2], _WORD(int(grid.parts)))
        # In memory, real and imaginary parts take turns.
        stored = ir.VectorType(grid.item.vector.element, WIDTH << grid.item.is_complex)
    for index, step in zip(indices, steps, strict=True):
        address = builder.gep(address, [builder.mul(index, step)])
    return builder.bitcast(address, stored.as_pointer())


@intrinsic
def prefetch(_: Any, grid: Any, at: Any) -> Any:
    """Ask for a window before it is needed. The index may lie outside the grid."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        options = [cgutils.int32_t(option) for option in (0, 2, 1)]  # to read, into L2, as data
        kind = ir.FunctionType(ir.VoidType(), [address.type] + [cgutils.int32_t] * 3)
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        for line in range(0, WIDTH * grid.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(address, [_WORD(line)]), *options])
        return context.get_dummy_value()

    return types.none(grid, at), lower


type_callable(operator.getitem)(
    lambda _: lambda grid, at: grid.item if isinstance(grid, Grid | Scratch) else None
)
type_callable(operator.setitem)(
    lambda _: lambda grid, at, value: types.none if isinstance(grid, Grid | Scratch) else None
)


@lower_builtin(operator.getitem, Grid, types.Any)
@lower_builtin(operator.getitem, Scratch, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = builder.load(_address(context, builder, signature, values), align=4)
    if value.type == context.get_value_type(signature.return_type):
        return value
    return joined(
        builder, [shuffled(builder, value, value, range(i, 2 * WIDTH, 2)) for i in (0, 1)]
    )


@lower_builtin(operator.setitem, Grid, types.Any, types.Any)
@lower_builtin(operator.setitem, Scratch, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    item, address = signature.args[0].item, _address(context, builder, signature, values)
    if isinstance(item, Lanes):
        both = parts_of(context, builder, values[2], signature.args[2], item.bits)
        both += [item.vector(None)] * (1 + item.is_complex - len(both))
        value = joined(builder, both)
        if value.type != address.type.pointee:
            order = [i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH)]
            value = shuffled(builder, both[0], both[1], order)
    else:
        value = context.cast(builder, values[2], signature.args[2], item)
    builder.store(value, address, align=4)
    return context.get_dummy_value()
