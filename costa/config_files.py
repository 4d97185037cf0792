"""Finding a config, and refusing one that no reader should open."""

from difflib import get_close_matches
from pathlib import Path

import yaml
from jsonargparse import set_parsing_settings

from costa.errors import CostaError

MOST_BYTES, MOST_LEVELS, MOST_VALUES = 1_000_000, 32, 100_000


def distrust_configs() -> None:
    """jsonargparse then builds no class_path that a type does not ask for, and imports nothing like `subprocess`."""
    set_parsing_settings(instantiate_subclass_spec_in_any=False, import_path_denylist=[])


def shipped_configs() -> dict[str, Path]:
    """By name, such as evaluate/quick. A wheel holds them inside the package, and a checkout beside it."""
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {file.relative_to(folder).with_suffix("").as_posix(): file for file in sorted(folder.rglob("*.yaml"))}


def find_config(given: str | Path, command: str) -> Path:
    """The file `given`, or else the shipped config of that name."""
    path = Path(given).expanduser()
    if path.exists() and not path.is_dir():
        return path
    shipped, name = shipped_configs(), path.as_posix().removeprefix("configs/").removesuffix(".yaml")
    # `costa evaluate --config quick` means evaluate/quick.
    for candidate in (f"{command}/{name}", name):
        if candidate in shipped:
            return shipped[candidate]
    hints = get_close_matches(name, shipped) or [each for each in shipped if each.startswith(f"{command}/")][:3]
    raise CostaError(
        f"cannot read {given}: it is neither a file nor a shipped config, such as {', '.join(hints or ['anchor'])}"
    )


def check_size(text: str | bytes, what: object) -> None:
    """YAML's loader recurses, and aliases can multiply a small file. Its events do neither, so count them first."""
    if len(text) > MOST_BYTES:
        raise CostaError(f"{what} is larger than a config may be, {MOST_BYTES // 10**6} MB")
    # What is open: its anchor, the count of values before it, and the deepest level that it has reached.
    opened: list[tuple[str | None, int, int]] = []
    anchors: dict[str | None, tuple[int, int]] = {}  # values and levels
    values = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        reached = len(opened)
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[event.anchor] = 1, MOST_LEVELS + 1  # an alias from inside it would nest without end
            opened.append((event.anchor, values, reached := reached + 1))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, reached = opened.pop()
            anchors[anchor] = values - before, reached - len(opened)
        elif isinstance(event, yaml.NodeEvent):
            count, levels = anchors.get(event.anchor, (1, 0)) if isinstance(event, yaml.AliasEvent) else (1, 0)
            values, reached = values + count, reached + levels
        if opened:
            opened[-1] = *opened[-1][:2], max(opened[-1][2], reached)
        if reached > MOST_LEVELS:
            raise CostaError(f"{what} is nested more than {MOST_LEVELS} levels deep")
        if values > MOST_VALUES:
            raise CostaError(f"{what} holds more than {MOST_VALUES:,} values")


def parse_config(text: str | bytes, what: object) -> dict:
    try:
        check_size(text, what)
        content = yaml.safe_load(text)
    except CostaError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        reason = " ".join(str(error).split())[:400]
        raise CostaError(f"{what} is not valid YAML in UTF-8 or UTF-16: {reason}") from error
    if content is None:
        raise CostaError(f"{what} is empty: a config holds keys and values")
    if not isinstance(content, dict):
        raise CostaError(f"{what} must hold keys and values")
    return content


def load_config(path: Path) -> dict:
    try:
        with path.open("rb") as file:  # as bytes, so that a byte-order mark decides the encoding
            return parse_config(file.read(MOST_BYTES + 1), path)
    except OSError as error:
        raise CostaError(f"cannot read {path}: {error.strerror}") from error
