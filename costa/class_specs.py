"""Objects that a config names as {class_path: …, init_args: {…}}."""

import re
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any, get_args, get_type_hints

import numpy as np
import torch
from torch import nn

from costa.datasets.locate import find_file
from costa.errors import CostaError, first_line

# YAML reads 1e-3 as text.
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+")


def leaves(spec: Any, key: str = "") -> list[tuple[str, Any]]:
    """Every plain value in `spec`, with its key."""
    if isinstance(spec, Mapping):
        return [leaf for name, value in spec.items() for leaf in leaves(value, name)]
    return [leaf for value in spec for leaf in leaves(value, key)] if isinstance(spec, list | tuple) else [(key, spec)]


def array_files(spec: Any) -> list[str]:
    return [value for _, value in leaves(spec) if isinstance(value, str) and value.endswith(".npy")]


def _subclass(path: Any, what: str, bases: tuple[type, ...]) -> type:
    module, _, name = str(path).rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        raise CostaError(f"{what}: cannot import {path} ({first_line(error)})") from error
    if not (isinstance(found, type) and issubclass(found, bases)):
        names = " or ".join(dict.fromkeys(base.__name__ for base in bases))
        raise CostaError(f"{what} takes a subclass of {names}, and {path} is none")
    return found


def _classes_in(hint: Any) -> list[type]:
    """Those that an annotation names, less Python's own, such as `object` and `Callable`, which admit anything."""
    if get_args(hint):
        return [each for inner in get_args(hint) for each in _classes_in(inner)]
    is_specific = isinstance(hint, type) and hint.__module__ not in ("builtins", "collections.abc", "typing")
    return [hint] if is_specific else []


def _taken_by(owner: type, key: str) -> tuple[type, ...]:
    """What an argument may be built as. deepinv's noise models, transforms and metrics are all modules."""
    with suppress(NameError, TypeError):  # an annotation may name what only type checkers import
        return nn.Module, *_classes_in(get_type_hints(owner.__init__).get(key))  # type: ignore[misc]
    return (nn.Module,)


def _argument(value: Any, what: str, bases: tuple[type, ...]) -> Any:
    if isinstance(value, Mapping):
        if "class_path" in value:
            return built(value, what, *bases)
        return {key: _argument(item, f"{what}.{key}", bases) for key, item in value.items()}
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, list | tuple) for item in value):
            return torch.tensor(value, dtype=torch.float32)
        items = [_argument(item, what, bases) for item in value]
        return tuple(items) if all(isinstance(item, int | float) for item in items) else items
    if array_files(value):
        array = torch.from_numpy(np.load(find_file(value), allow_pickle=False))
        return array.to(torch.complex64 if array.is_complex() else torch.float32)
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value


def built(spec: Any, what: str, *bases: type) -> Any:
    """The object that a dict names. Anything else is taken to be that object already.

    Its class must be a subclass of one of `bases`, or of a torch module if there are none. Among its arguments, such
    a dict is built too, and a list of lists or a .npy file becomes a tensor.
    """
    if not isinstance(spec, Mapping):
        return spec
    arguments = spec.get("init_args") or {}
    if "class_path" not in spec or spec.keys() - {"class_path", "init_args"} or not isinstance(arguments, Mapping):
        raise CostaError(f"{what} must be written as {{class_path: MODULE.CLASS, init_args: {{…}}}}")
    make = _subclass(spec["class_path"], what, bases or (nn.Module,))
    try:
        return make(**{key: _argument(item, f"{what}.{key}", _taken_by(make, key)) for key, item in arguments.items()})
    except CostaError:
        raise
    except Exception as error:  # a constructor of anyone's may raise anything
        raise CostaError(f"{what}: cannot build {spec['class_path']}: {first_line(error)}") from error
