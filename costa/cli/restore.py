"""`costa restore`."""

import argparse
import json
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from costa.atomic import refuse_overwrite
from costa.checks import check_iterations, check_noise_level, check_positive
from costa.errors import CostaError


def _noise(text: str) -> float | None:
    if text == "auto":
        return None
    numerator, slash, denominator = text.partition("/")
    try:
        return float(numerator) / float(denominator if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, a fraction such as 5/255, or auto") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="degraded images, or folders of them")
    add("-o", "--output", required=True, help="a file for one image; a folder for several")
    add("--kernel", help="gaussian:STD, disc:RADIUS or a file (default: no blur but that of resizing)")
    add("--scale", type=int, default=1, metavar="N", help="enlarge N times")
    add("--noise", type=_noise, metavar="LEVEL", help="0.02, 5/255 or auto (the default)")
    add(
        "--denoiser",
        default="compact",
        metavar="NAME",
        help="compact (the default), drunet, ffdnet, … or a file of ours",
    )
    add("--weights", metavar="FILE", help="weights for the named denoiser")
    add(
        "--solver",
        choices=("schedule", "pgd", "hqs", "admm", "red", "ihqs"),
        help="default: what suits the denoiser",
    )
    add("--iterations", type=int, metavar="N", help="default: the run stops by itself")
    add("--boundary", choices=("auto", "circular"), default="auto", help="auto is for real photographs")
    add("--sampling", choices=("centre", "corner"), help="where --scale samples (centre; corner if circular)")
    add("--mri", action="store_true", help="the inputs are single-coil k-space, as .npy")
    add(
        "--mask",
        type=Path,
        metavar="FILE",
        help="the measured k-space samples (default: those that are not 0)",
    )
    add("--report", action="store_true", help="also write OUTPUT.report.png")
    add("--json", action="store_true", help="print one line of JSON for each file")
    add("--overwrite", action="store_true", help="replace existing files")
    add("--device", help="such as cpu or cuda:1 (default: a CUDA GPU if there is one)")


def _jobs(inputs: list[Path], output: str) -> list[tuple[Path, Path]]:
    from costa.images.reading import list_images

    target = Path(output)
    if len(inputs) == 1 and not inputs[0].is_dir() and not (target.is_dir() or output.endswith(("/", "\\"))):
        return [(inputs[0], target)]
    if target.is_file():
        raise CostaError(f"several images need a folder to go to, and {target} is a file")
    jobs: dict[Path, Path] = {}
    for given in inputs:
        # Results of an earlier run inside the input folder are not inputs.
        nested = given.is_dir() and given.resolve() in target.resolve().parents
        for source in list_images(given) if given.is_dir() else [given]:
            if nested and target.resolve() in source.resolve().parents:
                continue
            destination = target / (source.relative_to(given) if given.is_dir() else source.name)
            if jobs.setdefault(destination, source) != source:
                raise CostaError(f"{jobs[destination]} and {source} would both be written to {destination}")
    return [(source, destination) for destination, source in jobs.items()]


def _check_job(source: Path, output: Path, args: argparse.Namespace) -> None:
    """What can be refused from the file's header, before the seconds that torch takes to import."""
    from costa.images.reading import MAX_PIXELS, image_size

    if not args.overwrite:
        refuse_overwrite(output)
    if not args.mri:
        height, width = image_size(source)
        if (pixels := height * width * args.scale**2) > MAX_PIXELS:
            raise CostaError(f"{source} would give {pixels / 1e6:.0f} megapixels; the limit is {MAX_PIXELS // 10**6}")


def _summary(record: dict[str, Any]) -> str:
    noise = f"noise {record['noise']:.4f}" + " (estimated)" * record["noise_estimated"]
    share = f"{record['black_box_share']:.0%} from {record['settings']['denoiser']}"
    report = f", report {record['report']}" if record["report"] else ""
    return f"{record['output']}: {noise}, {record['iterations']} iterations, {share}{report}"


def run(args: argparse.Namespace) -> int:
    check_positive(scale=args.scale)
    check_iterations(iterations=args.iterations)
    check_noise_level(args.noise or 0, "--noise")
    args.mri = args.mri or args.mask is not None
    if args.mri and (args.kernel or args.scale > 1):
        raise CostaError("--mri takes neither --kernel nor --scale")
    jobs, failures = _jobs(args.inputs, args.output), 0
    if len(jobs) == 1:
        _check_job(*jobs[0], args)

    from costa.restoration.files import FileRestorer, Options

    restorer = FileRestorer(Options(**{field.name: getattr(args, field.name) for field in fields(Options)}))
    for source, output in jobs:
        try:
            _check_job(source, output, args)
            record = restorer(source, output)
            print(json.dumps(record) if args.json else _summary(record), flush=True)
        except CostaError as error:
            failures += 1
            print(
                f"costa: error: {error if str(source) in str(error) else f'{source}: {error}'}",
                file=sys.stderr,
            )
    if failures and len(jobs) > 1:
        print(f"costa: {failures} of {len(jobs)} files failed", file=sys.stderr)
    return int(failures > 0)
