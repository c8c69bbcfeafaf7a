"""C structs that Python fills in and kernels read, declared once as annotated classes.

Kernels meet each other only through structs and function addresses. So the sweep is compiled once
for all terms and sets, each term is compiled only when a problem uses it, and a user's Python
function can stand wherever a kernel can.
"""

import ctypes
import inspect
import math
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numba import types
from numba.extending import intrinsic, models, register_model

if TYPE_CHECKING:
    Doubles = Any
    Integers = Any
else:

    class Doubles:
        """A pointer to float64. Set it from a C-ordered array; index it in a kernel."""

    class Integers:
        """A pointer to int64."""


_MARGIN = 1024  # bytes; more than any unrolled loop covers at once
_SCALARS = {
    int: (types.int64, ctypes.c_int64),
    float: (types.float64, ctypes.c_double),
    Doubles: (types.CPointer(types.float64), ctypes.c_void_p),
    Integers: (types.CPointer(types.int64), ctypes.c_void_p),
    None: (types.void, None),
}


class _Record(types.Record):
    """numba's record type, freed from having a NumPy dtype, which could not hold pointers."""

    @property
    def dtype(self) -> np.dtype:
        return np.dtype((np.void, self.size))


register_model(_Record)(models.RecordModel)


def numba_type(annotation: Any) -> Any:
    return _SCALARS[annotation][0] if annotation in _SCALARS else annotation.record


def c_type(annotation: Any) -> Any:
    """Return the ctypes type of an argument. A struct is passed by its address."""
    return _SCALARS[annotation][1] if annotation in _SCALARS else ctypes.c_void_p


class Struct:
    """Subclass with annotated fields: int, float, Doubles, Integers or another Struct.

    A nested struct is copied in, and reading it gives a view of that copy. The arrays behind
    pointer fields are kept alive, and reading such a field in Python returns the array.
    """

    record: ClassVar[Any]
    _layout: ClassVar[Any]
    _kinds: ClassVar[dict[str, Any]]
    address: int
    _memory: Any
    _held: dict[str, Any]

    def __init_subclass__(cls) -> None:
        cls._kinds = inspect.get_annotations(cls)
        fields = [
            (name, _SCALARS[kind][1] if kind in _SCALARS else kind._layout)
            for name, kind in cls._kinds.items()
        ]
        cls._layout = type(cls.__name__, (ctypes.Structure,), {"_fields_": fields})
        members: Any = [
            (name, {"type": numba_type(kind), "offset": getattr(cls._layout, name).offset})
            for name, kind in cls._kinds.items()
        ]
        cls.record = _Record(members, ctypes.sizeof(cls._layout), aligned=True)

    def __init__(self, **fields: Any) -> None:
        memory = self._layout()
        vars(self).update(_memory=memory, _held={}, address=ctypes.addressof(memory))
        for name, value in fields.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        kind = self._kinds[name]
        if kind is not int and kind is not float:
            self._held[name] = value
            if isinstance(value, Struct):
                self._held[name] = value._at(getattr(self._memory, name))
                value = value._memory
            else:
                assert value.dtype == (np.float64 if kind is Doubles else np.int64), name
                assert value.flags.c_contiguous, name
                value = address_of(value)
        setattr(self._memory, name, value)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            return self._held[name] if name in self._held else getattr(self._memory, name)

    @classmethod
    def for_one_call(cls, *fields: float) -> Any:
        """Return a kernel's argument from numbers and addresses, whose arrays the caller keeps."""
        return ctypes.byref(cls._layout(*fields))

    @classmethod
    def caster(cls) -> Any:
        """Return a function, for kernels, that views an address as this struct."""
        return _caster(cls.record)

    @classmethod
    def scalar_fields(cls) -> list[tuple[str, Any]]:
        """Return flat NumPy fields with the layout of this struct, which must have no pointers."""
        fields: list[tuple[str, Any]] = []
        for name, kind in cls._kinds.items():
            fields += [(name, np.dtype(kind))] if kind in _SCALARS else kind.scalar_fields()
        return fields

    def copy(self) -> Self:
        return self._at(self._layout.from_buffer_copy(self._memory))

    def _at(self, memory: Any) -> Self:
        """Return a struct in other memory, which keeps the same arrays alive."""
        other = object.__new__(type(self))
        held = {
            name: one._at(getattr(memory, name)) if isinstance(one, Struct) else one
            for name, one in self._held.items()
        }
        vars(other).update(_memory=memory, _held=held, address=ctypes.addressof(memory))
        return other

    def hold(self, *things: object) -> Self:
        """Keep alive objects whose addresses are stored in integer fields."""
        self._held[f"#{len(self._held)}"] = things
        return self


def scratch(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros with padding on both sides. Every array that a kernel writes must be one.

    A vectorised loop checks at run time that its output is not close to an input, and otherwise
    takes a scalar path, which rounds differently. The bits must not depend on where malloc put it.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return (
        np.zeros(size + 2 * _MARGIN, np.uint8)[_MARGIN : _MARGIN + size].view(dtype).reshape(shape)
    )


def address_of(array: np.ndarray) -> int:
    """Return the address of an array's first element."""
    try:  # several times quicker than asking NumPy, which matters for small problems
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):  # read-only, or empty
        return array.ctypes.data


def _caster(target: Any) -> Any:
    """Return a function, for kernels, that converts an integer address to this pointer type."""

    @intrinsic
    def cast(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(target))

        return target(types.int64), generate

    return cast


int32s_at = _caster(types.CPointer(types.uint32))  # of indices, which are never negative
doubles_at = _caster(types.CPointer(types.float64))


@intrinsic
def _shifted(_: Any, pointer: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return pointer(pointer, types.int64), generate


@intrinsic
def _call(_: Any, address: Any, *arguments: Any) -> Any:
    from llvmlite import ir

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), passed)

    packed = types.StarArgTuple.from_types([types.unliteral(kind) for kind in arguments])
    return types.float64(types.int64, packed), generate


@intrinsic
def _prefetch(_: Any, pointer: Any, offset: Any) -> Any:
    from llvmlite import ir

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        shape = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], shape)
        target = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), byte)
        builder.call(function, [target, word(0), word(2), word(1)])

    return types.void(pointer, types.int64), generate


# shifted(pointer, k) is pointer + k.
shifted: Any = _shifted
# call(address, *arguments) calls the kernel at an address. Every such kernel returns a float.
call: Any = _call
# prefetch(pointer, k) asks for the cache line of pointer[k], which need not exist.
prefetch: Any = _prefetch
