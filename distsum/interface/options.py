"""The step rules, and the checked options of a solve."""

import math
import numbers
from dataclasses import astuple, dataclass, fields
from typing import Any, ClassVar

from distsum.core.errors import InputError, unknown

METHODS = ("auto", "ring", "random", "sgpm", "gradient", "interior", "global")
ORDERS = ("cyclic", "shift", "reshuffle")
_MOST_STARTS, _MOST_STRINGS = 100_000, 1024


@dataclass(frozen=True)
class Step:
    _below: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        name, given = fields(self)[0].name, self._value
        value = _number(f"the {self._name} step's {name}", given)
        if not 0 < value < self._below:
            rule = "positive and finite" if self._below == math.inf else "between 0 and 2"
            raise InputError(f"the {self._name} step's {name} must be {rule}, not {given}")
        object.__setattr__(self, name, value)

    @property
    def _name(self) -> str:
        return type(self).__name__.lower()

    @property
    def _value(self) -> float:
        return astuple(self)[0]

    def __str__(self) -> str:
        return f"{self._name}:{self._value!r}"


@dataclass(frozen=True)
class Constant(Step):
    """Every step has length v."""

    v: float


@dataclass(frozen=True)
class Diminishing(Step):
    """The steps of iteration k = 0, 1, … have length v/(1 + 0.1k)."""

    v: float


@dataclass(frozen=True)
class Dynamic(Step):
    """The paper's dynamic rule for the method, which needs each fᵢ* and Hölder's p and L."""

    gamma: float = 1.0
    _below = 2.0


@dataclass(frozen=True)
class Polyak(Step):
    """Go `relax` times the way to the linearised boundary of the component's level set."""

    relax: float = 1.5
    _below = 2.0


@dataclass(frozen=True)
class Options:
    """What steers a run, and so must not change when it is resumed; and its limit."""

    method: str = "auto"
    step: Step | None = None
    order: str = "cyclic"
    strings: int = 1
    holder: tuple[float, float] | None = None
    starts: int | None = None
    seed: int = 0
    tol: float = 1e-6
    record_every: int | None = None
    record_x: bool = False
    max_iter: int | None = None

    def plain(self) -> dict[str, Any]:
        """As JSON values, which `checked_options` reads back."""
        step, holder = self.step and str(self.step), self.holder and list(self.holder)
        return vars(self) | {"step": step, "holder": holder}


def checked_options(given: dict[str, Any]) -> dict[str, Any]:
    """The options that were given (not None), checked and in their proper types."""
    readers: dict[str, Any] = {
        "method": lambda value: _word("method", value, METHODS),
        "step": _step,
        "order": lambda value: _word("order", value, ORDERS),
        "strings": lambda value: _whole("strings", value, 1, _MOST_STRINGS),
        "holder": _holder,
        "starts": lambda value: _whole("starts", value, 1, _MOST_STARTS),
        "seed": lambda value: _whole("seed", value, 0),
        "tol": _tolerance,
        "record_every": lambda value: _whole("record-every", value, 1),
        "record_x": bool,
        "max_iter": lambda value: _whole("max-iter", value, 0),
    }
    return {name: readers[name](value) for name, value in given.items() if value is not None}


def check_combination(options: Options) -> None:
    method = options.method
    if method in ("gradient", "interior", "global") and (options.step or options.holder):
        raise InputError(
            f"{method} chooses its own steps; step and holder are for ring, random, sgpm"
        )
    if method not in ("ring", "auto") and options.order != "cyclic":
        raise InputError(f"order applies to the ring, not to {method}")
    if method not in ("ring", "auto") and options.strings > 1:
        raise InputError(f"strings applies to the ring, not to {method}")


def seconds(name: str, value: Any) -> float:
    """A duration: a number of seconds, or HH:MM:SS with SLURM's optional D- in front."""
    if isinstance(value, str) and ":" in value:
        days, _, clock = value.rpartition("-") if value[0] != "-" else ("", "", "")
        parts = [_number(name, part) for part in (days or "0", *clock.split(":")) if part]
        if len(parts) != 4:
            raise InputError(f"{name} must be seconds or HH:MM:SS, not {value!r}")
        value = sum(part * unit for part, unit in zip(parts, (86400, 3600, 60, 1), strict=True))
    duration = _number(name, value)
    if not duration >= 0:
        raise InputError(f"{name} must be ≥ 0 seconds, not {value}")
    return duration


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number, not {value!r}") from None


def _whole(name: str, value: Any, least: int, most: int = 2**63 - 1) -> int:
    exact = isinstance(value, numbers.Integral) or (isinstance(value, str) and value.isdecimal())
    number = int(value) if exact else _number(name, value)
    if not (least <= number <= most and number == int(number)):
        span = f"≥ {least}" if number < least or not number > most else f"≤ {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value}")
    return int(number)


def _word(name: str, value: Any, known: tuple[str, ...]) -> str:
    if (word := str(value).strip().lower()) not in known:
        raise unknown(name, value, known)
    return word


def _tolerance(value: Any) -> float:
    if not 0 <= (tol := _number("tol", value)) < 1:
        raise InputError(f"tol must be ≥ 0 and below 1, not {value}")
    return tol


def _step(value: Any) -> Step:
    if isinstance(value, Step):
        return value
    rules: dict[str, Any] = {rule.__name__.lower(): rule for rule in Step.__subclasses__()}
    word, _, number = str(value).partition(":")
    name = _word("step rule", word, tuple(rules))
    if not number.strip() and name in ("constant", "diminishing"):
        raise InputError(f"the {name} step needs a length, as in {name}:1.5")
    return rules[name](number) if number.strip() else rules[name]()


def _holder(value: Any) -> tuple[float, float]:
    parts = value.split(",") if isinstance(value, str) else value
    if not hasattr(parts, "__len__") or len(parts) != 2:
        raise InputError(f"holder must be two numbers, the order P and modulus L, not {value!r}")
    order, modulus = (_number("holder", part) for part in parts)
    if not (0 < order < math.inf and 0 < modulus < math.inf):
        raise InputError(f"holder's order and modulus must be positive and finite, not {value!r}")
    return order, modulus
