"""Arrays of lanes inside a kernel. As in NumPy, an axis of size 1 stands for any index."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from unfolded_admm.estimators.kernels.jit import intrinsic
from unfolded_admm.estimators.kernels.lanes import WIDTH, Lanes, joined, parts_of, shuffled


class Grid(types.Type):
    def __init__(self, dtype: Any, ndim: int, kind: str) -> None:
        self.dtype, self.ndim, self.kind, self.bits = dtype, ndim, kind, Lanes.of(dtype).bits
        self.item = dtype if kind == "numbers" else Lanes.of(dtype)
        super().__init__(f"Grid({dtype}, {ndim}, {kind})")


@register_model(Grid)
class _GridModel(models.StructModel):
    def __init__(self, manager: Any, grid: Grid) -> None:
        members = [("data", types.voidptr), ("steps", types.UniTuple(types.intp, grid.ndim))]
        owner = [("owner", types.MemInfoPointer(types.voidptr))] * (grid.kind == "scratch")
        super().__init__(manager, grid, members + owner)


def _view(array: Any, kind: str, dtype: Any) -> Any:
    grid = Grid(dtype, array.ndim, kind)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        given = context.make_array(array)(context, builder, values[0])
        made = context.make_helper(builder, grid)
        sizes, steps = (cgutils.unpack_tuple(builder, v) for v in (given.shape, given.strides))
        steps = [
            builder.select(builder.icmp_signed("==", size, size.type(1)), step.type(0), step)
            for size, step in zip(sizes, steps, strict=True)
        ]
        if kind == "tiles":
            steps[-1] = cgutils.intp_t(WIDTH * dtype.bitwidth // 8)
        made.data = builder.bitcast(given.data, cgutils.voidptr_t)
        made.steps = cgutils.pack_array(builder, steps)
        return made._getvalue()

    return grid(array), lower


@intrinsic
def tiles(_: Any, array: Any) -> Any:
    """The last index counts runs of 16. That axis must be contiguous, and whole runs long."""
    return _view(array, "tiles", array.dtype)


@intrinsic
def parts(_: Any, array: Any) -> Any:
    """The `tiles` of a complex array's real and imaginary parts, as they lie: twice as many."""
    return _view(array, "tiles", array.dtype.underlying_float)


@intrinsic
def windows(_: Any, array: Any) -> Any:
    """Like `tiles`, but the last index counts single values, so that runs may start anywhere."""
    return _view(array, "windows", array.dtype)


@intrinsic
def numbers(_: Any, array: Any) -> Any:
    return _view(array, "numbers", array.dtype)


@intrinsic
def scratch(_: Any, rows: Any, columns: Any, like: Any) -> Any:
    """Room for [rows, columns] lanes like these, with real and imaginary parts apart."""
    size = WIDTH * like.bits // 8 << like.is_complex
    dtype = getattr(types, f"{'complex' if like.is_complex else 'float'}{8 * size // WIDTH}")
    grid = Grid(dtype, 2, "scratch")

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        made, step = context.make_helper(builder, grid), cgutils.intp_t(size)
        row = builder.mul(values[1], step)
        made.owner = context.nrt.meminfo_alloc_aligned(builder, builder.mul(values[0], row), 128)
        made.data = context.nrt.meminfo_data(builder, made.owner)
        made.steps = cgutils.pack_array(builder, [row, step])
        return made._getvalue()

    return grid(types.intp, types.intp, like), lower


def _address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> Any:
    grid, kinds = signature.args[:2]
    made, indices = context.make_helper(builder, grid, values[0]), [values[1]]
    kinds, indices = (
        (kinds, cgutils.unpack_tuple(builder, *indices)) if grid.ndim > 1 else ([kinds], indices)
    )
    address = made.data
    for kind, index, step in zip(
        kinds, indices, cgutils.unpack_tuple(builder, made.steps), strict=True
    ):
        address = builder.gep(
            address, [builder.mul(context.cast(builder, index, kind, types.intp), step)]
        )
    return builder.bitcast(address, pointee.as_pointer())


def _stored_as(context: Any, grid: Grid) -> Any:
    """NumPy keeps real and imaginary parts in turn."""
    if grid.kind == "tiles" and grid.item.is_complex:
        return ir.VectorType(grid.item.vector.element, 2 * WIDTH)
    return context.get_value_type(grid.item)


type_callable(operator.getitem)(
    lambda _: lambda grid, at: grid.item if isinstance(grid, Grid) else None
)
type_callable(operator.setitem)(
    lambda _: lambda grid, at, value: types.none if isinstance(grid, Grid) else None
)


@lower_builtin(operator.getitem, Grid, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    grid, kind = signature.args[0], _stored_as(context, signature.args[0])
    value = builder.load(_address(context, builder, signature, values, kind), align=4)
    if kind == context.get_value_type(grid.item):
        return value
    return joined(
        builder, [shuffled(builder, value, value, range(i, 2 * WIDTH, 2)) for i in (0, 1)]
    )


@lower_builtin(operator.setitem, Grid, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    grid, kind = signature.args[0], _stored_as(context, signature.args[0])
    parts = parts_of(context, builder, values[2], signature.args[2], grid.bits)
    parts += [grid.item.vector(None)] * (1 + grid.item.is_complex - len(parts))
    if kind == context.get_value_type(grid.item):
        value = joined(builder, parts)
    else:
        value = shuffled(
            builder, parts[0], parts[1], [i // 2 + i % 2 * WIDTH for i in range(2 * WIDTH)]
        )
    builder.store(value, _address(context, builder, signature, values, kind), align=4)
    return context.get_dummy_value()
