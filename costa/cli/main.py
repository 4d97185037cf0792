"""`costa`. Nothing heavy is imported until a command runs."""

import argparse
import gc
import io
import sys
import warnings
from importlib import import_module
from typing import Any

import costa
from costa.allocator import keep_freed_memory
from costa.errors import CostaError

# Collections of young garbage between two full ones. The imports of `restore` cause fewer.
YOUNG_COLLECTIONS = 200
LIGHTNING_COMMANDS = {
    "fit": "train a denoiser (LightningCLI)",
    "validate": "score a denoiser on the validation set (LightningCLI)",
    "test": "score a denoiser on the test set (LightningCLI)",
}
COMMANDS = {
    "demo": "train an anchor and cure a collapse, with no download",
    "restore": "deblur, enlarge or denoise your own files",
    "export": "turn a checkpoint into weights to share",
    "evaluate": "make tables, curves and pictures from a config",
    "sweep": "map where a solver is stable",
    "data": "fetch, prepare and check data sets",
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="costa", description=costa.__doc__)
    parser.add_argument("--version", action="version", version=f"costa {costa.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        module = import_module(f"costa.cli.{name}")
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run_command=module.run)
    for name, summary in LIGHTNING_COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"costa: warning: {message}", file=sys.stderr)


def run(arguments: list[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")  # cp1252 has no σ
    try:
        if arguments and arguments[0] in LIGHTNING_COMMANDS:
            from costa.training.lightning_cli import run_lightning

            run_lightning(arguments)
            return 0
        args = _parser().parse_args(arguments)
        return args.run_command(args)
    except (CostaError, OSError) as error:
        print(f"costa: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("costa: interrupted", file=sys.stderr)
        return 130


def main() -> None:
    keep_freed_memory()
    warnings.showwarning = _show_warning
    # Full collections, during the imports and at the exit, walk through all of torch and free next to nothing.
    gc.set_threshold(*gc.get_threshold()[:2], YOUNG_COLLECTIONS)
    status = run(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
