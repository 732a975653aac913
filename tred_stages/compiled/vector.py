"""A vector of 16 float32 numbers, for use within kernels.

LLVM makes one AVX-512 register of it, or two of AVX2, or four of NEON. Vectors take `+`, `-` and
`*`, with each other and with numbers. An `index` is an integer, or a tuple with one for each axis.
Unlike Python's, it may not be negative.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from tred_stages.compiled.kernel import step

LANES = 16
Vector = Any  # for annotations: a vector exists only in compiled code

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT, LANES)
_EXPONENT_BIAS, _MANTISSA_BITS = 127, 23  # of float32


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x16")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> Any:
    """The address of `array[index]`, from which `count` numbers along the last axis are used."""
    (array_type, index_type), (array, index) = signature.args[:2], arguments[:2]
    if isinstance(index_type, types.BaseTuple):
        given = zip(cgutils.unpack_tuple(builder, index), index_type, strict=True)
    else:
        given = zip([index], [index_type], strict=True)
    places = [context.cast(builder, place, kind, types.intp) for place, kind in given]
    view = context.make_array(array_type)(context, builder, array)

    def pointer(places: list[Any]) -> Any:
        checked = context.enable_boundscheck
        return cgutils.get_item_pointer(context, builder, array_type, view, places, False, checked)

    pointer([*places[:-1], builder.add(places[-1], places[-1].type(count - 1))])  # for its check
    return pointer(places)


def _is_floats(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A vector as it is, or a number in every lane."""
    if kind == _VECTOR:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, _INT(0))
    return builder.shuffle_vector(first, _FLOATS(ir.Undefined), _INTS(None))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """Call one of LLVM's own functions on vectors."""
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, fastmath=("reassoc", "nnan", "nsz"))


def _load(typing: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, LANES)
        return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4, typ=_FLOATS)

    return (_VECTOR(array, index), code) if _is_floats(array) else None


def _load_one(typing: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = builder.load(_address(context, builder, signature, arguments, 1), typ=_FLOAT)
        return _as_vector(context, builder, number, types.float32)

    return (_VECTOR(array, index), code) if _is_floats(array) else None


def _store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, LANES)
        builder.store(arguments[2], builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (types.void(array, index, _VECTOR), code) if _is_floats(array) else None


def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.gep(data, [context.cast(builder, arguments[1], index, types.intp)])
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, into L2, as data

    return (types.void(array, index), code) if _is_floats(array) else None


def _flat(typing: Any, array: Any) -> Any:
    result = array.copy(ndim=1)

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        old = context.make_array(array)(context, builder, arguments[0])
        new = context.make_array(result)(context, builder)
        context.populate_array(
            new,
            data=old.data,
            shape=[old.nitems],
            strides=[old.itemsize],
            itemsize=old.itemsize,
            meminfo=None,
        )
        return new._getvalue()

    return (result(array), code) if array.layout == "C" else None


def _unary(result: Any, build: Callable[[Any, Any], Any]) -> Any:
    """A function of one vector or number, whose instructions `build` emits."""

    def typed(typing: Any, x: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return build(builder, _as_vector(context, builder, arguments[0], x))

        return result(x), code

    return intrinsic(typed)


def _binary(build: Callable[[Any, Any, Any], Any]) -> Any:
    """A vector from two vectors or numbers, whose instructions `build` emits."""

    def typed(typing: Any, x: Any, y: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            given = zip(arguments, (x, y), strict=True)
            return build(builder, *(_as_vector(context, builder, *each) for each in given))

        return _VECTOR(x, y), code

    return intrinsic(typed)


def _arithmetic(instruction: str, *operators: Any) -> None:
    """Give vectors Python's `operators`. LLVM may fuse a product with the sum that follows it."""
    apply = _binary(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",)))
    for each in operators:
        overload(each)(lambda x, y: (lambda x, y: apply(x, y)) if _VECTOR in (x, y) else None)


def _power_of_two(builder: Any, whole: Any) -> Any:
    exponent = builder.add(builder.fptosi(whole, _INTS), _INTS([_EXPONENT_BIAS] * LANES))
    return builder.bitcast(builder.shl(exponent, _INTS([_MANTISSA_BITS] * LANES)), _FLOATS)


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)

# load(array, index): the 16 numbers from array[index] on, along the last axis.
load: Callable[[Any, Any], Vector] = intrinsic(_load)
# load_one(array, index): the one number array[index], in every lane.
load_one: Callable[[Any, Any], Vector] = intrinsic(_load_one)
# store(array, index, vector): write 16 numbers from array[index] on.
store: Callable[[Any, Any, Vector], None] = intrinsic(_store)
# prefetch(array, n): start to bring number n of an array into the cache. Any n is safe.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
# flat(array): a view of a contiguous array with one axis. NumPy's ways may allocate.
flat: Callable[[Any], Any] = intrinsic(_flat)
# filled(number): that number in every lane.
filled: Callable[[Any], Vector] = _unary(_VECTOR, lambda builder, x: x)
absolute: Callable[[Vector], Vector] = _unary(_VECTOR, lambda b, x: _call(b, "fabs", _FLOATS, x))
rounded: Callable[[Vector], Vector] = _unary(_VECTOR, lambda b, x: _call(b, "rint", _FLOATS, x))
# power_of_two(vector): 2 to the power of whole numbers from -126 to 127.
power_of_two: Callable[[Vector], Vector] = _unary(_VECTOR, _power_of_two)
# maximum(x, y): the larger in each lane.
maximum: Callable[[Any, Any], Vector] = _binary(_larger)
# lane_sum(vector), lane_max(vector): one number from all lanes.
lane_sum: Callable[[Vector], float] = _unary(
    types.float32, lambda b, x: _call(b, "vector.reduce.fadd", _FLOAT, _FLOAT(0), x)
)
lane_max: Callable[[Vector], float] = _unary(
    types.float32, lambda b, x: _call(b, "vector.reduce.fmax", _FLOAT, x)
)


@step
def add_to(array: Any, index: Any, vector: Vector) -> None:
    """Add a vector to the 16 numbers from array[index] on."""
    store(array, index, load(array, index) + vector)


@step
def clear(values: Any) -> None:
    """Set an array with one axis, of whole vectors, to zero."""
    for at in range(0, len(values), LANES):
        store(values, at, filled(0.0))
