"""Short float32 vectors for numba kernels, which LLVM maps to the machine's SIMD registers.

numba vectorises only innermost loops, so a filter whose length is known at run time would keep
its sums in memory. With these it keeps them in registers, and one kernel serves every wavelet.

Arrays must be contiguous float32. Indices count from their start and are not checked.
"""

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

LANES = 16

# Kernels call an intrinsic without its first argument, which numba's own annotations deny.
intrinsic: Callable[..., Any] = extending.intrinsic

_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes()


def _is_plain(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [arguments[1]])


def _pick(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), list(order))
    return builder.shuffle_vector(first, second, mask)


@intrinsic
def zeros(typing: Any) -> Any:
    """A vector of zeros."""
    return _lanes(), lambda *_: ir.Constant(_VECTOR, None)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """`array[index : index + LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return (_lanes(array, types.intp), generate) if _is_plain(array) else None


@intrinsic
def spread(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments))
        vector = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
        return _pick(builder, vector, vector, [0] * LANES)

    return (_lanes(array, types.intp), generate) if _is_plain(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array[index : index + LANES] = vector`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _lanes), generate) if _is_plain(array) else None


@intrinsic
def fma(typing: Any, first: Any, second: Any, total: Any) -> Any:
    """`first * second + total`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        name = f"llvm.fmuladd.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _lanes(_lanes, _lanes, _lanes), generate


def _shuffle(order: list[int]) -> Any:
    """An intrinsic that picks lanes, by number, from two vectors laid end to end."""

    def shuffle(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _pick(builder, arguments[0], arguments[1], order)

        return _lanes(_lanes, _lanes), generate

    return intrinsic(shuffle)


_WOVEN = [lane // 2 + LANES * (lane % 2) for lane in range(2 * LANES)]

evens = _shuffle(list(range(0, 2 * LANES, 2)))
odds = _shuffle(list(range(1, 2 * LANES, 2)))
weave_first = _shuffle(_WOVEN[:LANES])
weave_second = _shuffle(_WOVEN[LANES:])
