"""`costa evaluate`."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, required=True, metavar="FILE", help="a file, or a shipped config such as quick"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="finished cases there are kept (runs/COMMAND/CONFIG)")
    parser.add_argument("--devices", type=int, default=1, metavar="N", help="processes or GPUs to share the cases")
    parser.add_argument("--accelerator", default="auto", choices=("auto", "cpu", "cuda"))
    parser.add_argument("--batch-size", type=int, metavar="N", help="cases that run at once (16 on a GPU, 1 on a CPU)")


def output_folder(args: argparse.Namespace) -> Path:
    return args.out or Path("runs") / args.command / args.config.stem


def config_path(args: argparse.Namespace) -> Path:
    """Checked before the slow imports."""
    from costa.config_files import find_config, load_config

    path = find_config(args.config, args.command)
    if path.is_file():  # a pipe can be read only once
        load_config(path)
    return path


def run(args: argparse.Namespace) -> int:
    path = config_path(args)

    from costa.evaluation.config import Evaluation
    from costa.evaluation.config_file import read_config
    from costa.evaluation.evaluate import evaluate
    from costa.evaluation.runner import Hardware

    hardware = Hardware(args.devices, args.accelerator, args.batch_size)
    if summary := evaluate(read_config(path, Evaluation), output_folder(args), hardware):
        print(summary)
    return 0
