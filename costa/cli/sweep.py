"""`costa sweep`."""

import argparse

from costa.cli.evaluate import add_arguments, config_path, output_folder

__all__ = ["add_arguments", "run"]


def run(args: argparse.Namespace) -> int:
    path = config_path(args)

    from costa.evaluation.config_file import read_config
    from costa.evaluation.runner import Hardware
    from costa.evaluation.sweep import Sweep, sweep

    hardware = Hardware(args.devices, args.accelerator, args.batch_size)
    if summary := sweep(read_config(path, Sweep), output_folder(args), hardware):
        print(summary)
    return 0
