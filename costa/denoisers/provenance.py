"""Where a network's weights came from, and whose terms they therefore carry."""

from pathlib import PurePath
from typing import Any

from costa.datasets.catalogue import find_set

Ancestor = dict[str, Any]


def terms_of(data: list[str]) -> list[str]:
    known = {name: find_set(name.partition("[")[0]) for name in data}
    return [f"{name}: {each.terms if each and each.terms else 'as its owners say'}" for name, each in known.items()]


def remember_origin(network: Any, source: object, header: dict[str, Any] | None = None) -> None:
    """Without a `header` of ours, the weights are a third party's. No folder is kept, as the record is shared."""
    name = str(source) if "://" in str(source) else PurePath(str(source)).name
    terms = ["those of its authors' weights"] if header is None else terms_of(header.get("data", []))
    network.costa_lineage = [{"name": name, "terms": terms}, *(header or {}).get("parents", [])]


def lineage(network: Any) -> list[Ancestor]:
    """What a network that is trained from this one descends from, the nearest first."""
    return list(getattr(network, "costa_lineage", []))
