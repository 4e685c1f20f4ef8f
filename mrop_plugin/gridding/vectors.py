"""Vectors of eight float32 for numba's kernels, with `+`, `-` and `*`.

numba makes vector code only of long loops. These are LLVM's own vectors, so they compile for any
processor. Nothing here checks an index.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

LANES = 8

# An intrinsic is called without its first argument, which mypy cannot know.
intrinsic: Any = extending.intrinsic

_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)
_FUSED = ("contract",)


class _VectorType(types.Type):
    """numba's type for a vector of eight float32."""

    pass


_vector = _VectorType("float32x8")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `_VectorType` as an LLVM vector."""

    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """`array.flat[start : start + 8]`, of a contiguous float32 array."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _vector(array, types.intp), code


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _vector), code


@intrinsic
def pairs(_: Any, even: Any, odd: Any) -> Any:
    """A vector with `even` and `odd` in turn, which is one complex number four times."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for place in range(LANES):
            vector = builder.insert_element(vector, arguments[place % 2], _INDEX(place))
        return vector

    return _vector(types.float32, types.float32), code


@intrinsic
def lane(_: Any, vector: Any, place: Any) -> Any:
    """One of a vector's numbers."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float32(_vector, types.intp), code


@intrinsic
def reordered(_: Any, vector: Any, places: Any) -> Any:
    """The numbers at eight `places`, which should be constants."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.Constant(_VECTOR, None)
        for place in range(LANES):
            number = builder.extract_element(
                arguments[0], builder.extract_value(arguments[1], place)
            )
            result = builder.insert_element(result, number, _INDEX(place))
        return result

    return _vector(_vector, types.UniTuple(types.intp, LANES)), code


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FUSED)

        return _vector(_vector, _vector), code

    @overload(function)
    def choose(first, second):  # type: ignore[no-untyped-def]
        return (lambda first, second: apply(first, second)) if first == second == _vector else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
