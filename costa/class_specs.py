"""Objects that a config names as {class_path: …, init_args: {…}}."""

import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
import torch

from costa.datasets.locate import find_file
from costa.errors import CostaError, first_line

# YAML reads 1e-3 as text.
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+")


def named_class(path: Any, what: str) -> Any:
    module, _, name = str(path).rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (AttributeError, ImportError, ValueError) as error:
        raise CostaError(f"{what}: cannot import {path} ({first_line(error)})") from error


def leaves(spec: Any, key: str = "") -> list[tuple[str, Any]]:
    """Every plain value in `spec`, with its key."""
    if isinstance(spec, Mapping):
        return [leaf for name, value in spec.items() for leaf in leaves(value, name)]
    return [leaf for value in spec for leaf in leaves(value, key)] if isinstance(spec, list | tuple) else [(key, spec)]


def array_files(spec: Any) -> list[str]:
    return [value for _, value in leaves(spec) if isinstance(value, str) and value.endswith(".npy")]


def _argument(value: Any, what: str) -> Any:
    if isinstance(value, Mapping):
        if "class_path" in value:
            return built(value, what)
        return {key: _argument(item, f"{what}.{key}") for key, item in value.items()}
    if isinstance(value, list | tuple):
        if value and all(isinstance(item, list | tuple) for item in value):
            return torch.tensor(value, dtype=torch.float32)
        items = [_argument(item, what) for item in value]
        return tuple(items) if all(isinstance(item, int | float) for item in items) else items
    if array_files(value):
        array = torch.from_numpy(np.load(find_file(value), allow_pickle=False))
        return array.to(torch.complex64 if array.is_complex() else torch.float32)
    return float(value) if isinstance(value, str) and _NUMBER.fullmatch(value) else value


def built(spec: Any, what: str) -> Any:
    """The object that a dict names. Anything else is taken to be that object already.

    Among its arguments, such a dict is built too, and a list of lists or a .npy file becomes a tensor.
    """
    if not isinstance(spec, Mapping):
        return spec
    arguments = spec.get("init_args") or {}
    if "class_path" not in spec or spec.keys() - {"class_path", "init_args"} or not isinstance(arguments, Mapping):
        raise CostaError(f"{what} must be written as {{class_path: MODULE.CLASS, init_args: {{…}}}}")
    make = named_class(spec["class_path"], what)
    try:
        return make(**{key: _argument(value, f"{what}.{key}") for key, value in arguments.items()})
    except CostaError:
        raise
    except Exception as error:  # a constructor of anyone's may raise anything
        raise CostaError(f"{what}: cannot build {spec['class_path']}: {first_line(error)}") from error
