"""How fit, validate and test read configs and flags."""

import sys
from contextlib import chdir
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import docstring_parser
import yaml
from jsonargparse import ActionConfigFile, ArgumentParser, get_loader, set_loader
from jsonargparse._common import Action
from lightning.pytorch.cli import LightningArgumentParser

from costa.config_files import check_size, distrust_configs, find_config, load_config, parse_config
from costa.denoisers.kinds import kind_named, kind_names
from costa.errors import CostaError, first_line
from costa.evaluation.config_file import with_fractions
from costa.local_modules import find_modules_beside
from costa.training.migrations import upgraded_config
from costa.training.module import KEYS, PARTS


def _load_yaml(text: str) -> Any:
    """jsonargparse reads every flag through this."""
    check_size(text, "a config")
    return with_fractions(get_loader("yaml")(text))


class _Config(ActionConfigFile):
    """A file of any release, a shipped config's name, YAML text, or - for the standard input."""

    def __call__(self, parser: Any, config: Any, given: Any, flag: Any = None) -> None:
        if given == "-" or given.lstrip().startswith("{") or ": " in given or "\n" in given:
            folder, content = Path(), parse_config(sys.stdin.read() if given == "-" else given, "the config")
        else:
            path = find_config(given, "fit")
            folder, content = path.parent, load_config(path)
        find_modules_beside(folder, content)
        text = yaml.safe_dump(upgraded_config(content, given[:200]), sort_keys=False)
        with chdir(folder):  # a section may name a file beside the config
            super().__call__(parser, config, text, flag)


def _with_entry(content: Any, keys: list[str], value: Any) -> Any:
    if not keys:
        return value
    content = content if isinstance(content, dict) else {}
    return content | {keys[0]: _with_entry(content.get(keys[0]), keys[1:], value)}


class _FreeForm(Action):
    """Any YAML, in which a flag reaches any depth. jsonargparse's own dicts drop the middle of a flag's key."""

    _typehint = dict  # which has the parser send --KEY.inner.key here

    def __call__(self, parser: Any, config: Any, text: Any, flag: Any = None) -> None:
        inner_keys = flag.split(".")[2:]
        try:
            config[self.dest] = _with_entry(config.get(self.dest), inner_keys, _load_yaml(text))
        except yaml.YAMLError as error:
            raise CostaError(f"{flag} is not valid YAML: {first_line(error)}") from error


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """The cause alone, without a screen of usage."""
        raise CostaError(" ".join(message.split())[:600]) from ex


def new_parser(**kwargs: Any) -> Parser:
    distrust_configs()
    set_loader("fractions", _load_yaml, exceptions=(yaml.YAMLError,))
    parser = Parser(parser_mode="fractions", **kwargs)
    parser.add_argument("-c", "--config", action=_Config, help="A YAML file, or the name of a shipped config.")
    return parser


def add_model_arguments(parser: ArgumentParser) -> None:
    """The fields of DenoiserTraining's parts, and a section for the architecture of each kind."""
    for part in PARTS:
        docstring = docstring_parser.parse(str(part.__doc__))
        helps = {each.arg_name: each.description for each in docstring.params}
        group = parser.add_argument_group(str(docstring.short_description).rstrip("."))
        for field in fields(part):
            if field.name in KEYS:
                how: dict[str, Any] = {"action": _FreeForm} if field.type is Any else {"type": field.type}
                group.add_argument(f"--model.{field.name}", default=field.default, help=helps.get(field.name), **how)
    for name in kind_names():
        parser.add_class_arguments(kind_named(name).config, f"model.{name}")
