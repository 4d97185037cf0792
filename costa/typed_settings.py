"""Settings as frozen dataclasses, made from dicts and held to their annotations."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from costa.errors import CostaError

T = TypeVar("T")
# YAML reads 1e-3 as text.
_NUMBERS: dict[Any, tuple[type, ...]] = {int: (Integral,), float: (Real, str)}


def as_type(hint: Any, value: Any, name: str) -> Any:
    """`value` as the annotation has it: a list becomes a tuple, and a dict a dataclass. Anything else is refused."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        if value not in arguments:
            raise CostaError(f"unknown {name} {value!r}; choose from {', '.join(map(str, arguments))}")
    elif origin in (Union, UnionType):
        options = [option for option in arguments if option is not type(None)]
        if len(options) == 1 and value is not None:
            return as_type(options[0], value, name)
    elif origin is tuple:
        if isinstance(value, str | Mapping) or not hasattr(value, "__len__"):
            raise CostaError(f"{name} must be a list, not {value!r}")
        hints = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        if len(hints) != len(value):
            raise CostaError(f"{name} must have {len(hints)} entries, not {len(value)}")
        return tuple(as_type(each, item, name) for each, item in zip(hints, value, strict=True))
    elif isinstance(hint, type) and is_dataclass(hint):
        return as_settings(hint, value, name)
    elif hint in _NUMBERS:
        try:
            if isinstance(value, _NUMBERS[hint]):
                return hint(value)
        except ValueError:
            pass
        raise CostaError(f"{name} must be a {'whole ' * (hint is int)}number, not {value!r}")
    elif hint is bool and value not in (True, False):
        raise CostaError(f"{name} must be true or false, not {value!r}")
    return value


def as_settings(schema: type[T], value: Any, name: str) -> T:
    """A `schema` from one of its kind, from a dict of its fields, or from None for the defaults."""
    known = [field.name for field in fields(schema) if field.init]  # type: ignore[arg-type]
    if isinstance(value, schema):
        value = {key: getattr(value, key) for key in known}
    if not isinstance(value := {} if value is None else value, Mapping):
        raise CostaError(f"{name} must be a {schema.__name__} or a dict, not {type(value).__name__}")
    if unknown := [key for key in value if key not in known]:
        raise CostaError(f"{name} has no {unknown[0]!r}; it has {', '.join(known) or 'no settings'}")
    hints = get_type_hints(schema)
    return schema(**{key: as_type(hints[key], item, f"{name}.{key}") for key, item in value.items()})
