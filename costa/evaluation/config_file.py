"""A YAML file as a typed config."""

import re
from pathlib import Path
from types import NoneType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from jsonargparse import ArgumentError, ArgumentParser

from costa.checks import check_format_version
from costa.config_files import distrust_configs, load_config
from costa.errors import CostaError
from costa.local_modules import find_modules_beside

CONFIG_VERSION = 1
T = TypeVar("T")


def with_fractions(node: Any) -> Any:
    """Noise levels may be written as 15/255."""
    if isinstance(node, dict):
        return {str(key): with_fractions(value) for key, value in node.items()}
    if isinstance(node, list):
        return [with_fractions(value) for value in node]
    match = re.fullmatch(r"(\d+(?:\.\d+)?) */ *255", node) if isinstance(node, str) else None
    return float(match[1]) / 255 if match else node


def check_filled(schema: Any, content: Any, prefix: str = "") -> None:
    """jsonargparse lets a key with no value through as None, whatever its type."""
    if not isinstance(content, dict):
        return
    hints = (
        dict.fromkeys(content, get_args(schema)[1]) if get_origin(schema) is dict else get_type_hints(schema.__init__)
    )
    for key in content.keys() & hints.keys():
        if content[key] is None and NoneType not in get_args(hints[key]):
            raise CostaError(f"{prefix}{key} has no value")
        check_filled(hints[key], content[key], f"{prefix}{key}.")


def read_config(path: Path, schema: type[T]) -> T:
    content = load_config(path)
    if not isinstance(version := content.pop("format_version", 1), int):
        raise CostaError(f"{path} must have a whole number as its format_version")
    check_format_version(version, CONFIG_VERSION, str(path))
    check_filled(schema, content, f"{path}: ")
    find_modules_beside(path.parent, content)
    distrust_configs()
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(schema)
    try:
        return schema(**vars(parser.instantiate(parser.parse_object(with_fractions(content)))))
    except (ArgumentError, TypeError, ValueError) as error:
        raise CostaError(f"{path}: {' '.join(str(error).split())[:400]}") from error
