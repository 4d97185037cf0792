"""Settings as frozen dataclasses, made from dicts and held to their annotations."""

from functools import cache
from typing import Any, TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError

from costa.errors import CostaError

T = TypeVar("T")
RULES = ConfigDict(extra="forbid", revalidate_instances="always", arbitrary_types_allowed=True)


@cache
def _adapter(schema: Any) -> TypeAdapter:
    return TypeAdapter(tuple[schema], config=RULES)  # a plain dataclass takes its rules from what holds it


def as_settings(schema: type[T], value: Any, name: str) -> T:
    """A `schema` from one of its kind, from a dict of its fields, or from None for the defaults."""
    try:
        return _adapter(schema).validate_python([{} if value is None else value])[0]  # type: ignore[arg-type]
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join([name, *map(str, first["loc"][1:])])
        if isinstance(cause := first.get("ctx", {}).get("error"), CostaError):
            raise cause from None
        if first["type"] == "unexpected_keyword_argument":
            raise CostaError(f"there is no setting {key}") from None
        raise CostaError(f"{key}: {first['msg'].removeprefix('Input ')}, not {first['input']!r:.200}") from None
