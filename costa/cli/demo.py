"""`costa demo`."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, default=Path("runs/demo"), help="where to leave everything (runs/demo)")
    parser.add_argument("--steps", type=int, default=300, help="training steps for the anchor (300)")
    parser.add_argument("--iterations", type=int, default=200, help="PnP iterations (200)")


def run(args: argparse.Namespace) -> int:
    from costa.training.demo import run_demo

    scores = run_demo(args.out, args.steps, args.iterations)
    print(f"Figure: {args.out / 'demo.png'}")
    for name, value in scores.items():
        print(f"{name:<28}{value:.4f}")
    return 0
