"""`costa restore`."""

import argparse
import json
import sys
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from costa.allocator import ask_for_huge_pages
from costa.errors import CostaError, first_line
from costa.restoration.steps import SchedulerLost

# For a stack with something to say about every plane. --json has them all.
_MOST_LINES = 12
_DTYPES = ("uint8", "uint16", "int16", "uint32", "int32", "float32", "float64", "complex64")


def _noise(text: str) -> float | None:
    if text == "auto":
        return None
    numerator, slash, denominator = text.partition("/")
    try:
        return float(numerator) / float(denominator if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, a fraction such as 5/255, or auto") from None


def _scale(text: str) -> float:
    try:
        scale = int(text) if text.isdecimal() else float(text)
        return int(scale) if scale % 1 == 0 else scale
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _count(text: str) -> int:
    try:
        return int(float(text))
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _numbers(text: str) -> tuple[float, ...]:
    """Empty unless all of a list with commas are numbers."""
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        return ()


def parse_spacing(text: str, error: type[Exception] = CostaError) -> tuple[float, ...]:
    steps = _numbers(text)
    if len(steps) not in (2, 3) or not all(1e-4 <= step <= 1e6 for step in steps):
        raise error(f"{text!r} is not Z,Y,X or Y,X in micrometres, such as 0.3,0.13,0.13")
    return steps


def _spacing(text: str) -> tuple[float, ...]:
    return parse_spacing(text, argparse.ArgumentTypeError)


def _widths(text: str) -> tuple[float, ...]:
    widths = _numbers(text)
    if len(widths) not in (1, 2, 3) or not all(1.5 <= width <= 50 for width in widths):
        raise argparse.ArgumentTypeError(f"{text!r} is not a width from 1.5 to 50 pixels, such as 2.0 or 3,2,2")
    return widths


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="degraded images, or folders of them")
    add("-o", "--output", required=True, help="a file for one image; a folder for several")
    add(
        "--kernel",
        action="append",
        help="gaussian:STD (or Y,X or Z,Y,X), moffat:FWHM,BETA, disc:RADIUS, a 2-D or 3-D file, "
        "widefield:NA=1.4,wavelength=520, confocal:…, stars, beads or beads:FILE; --kernel auto estimates it from the "
        "picture. Once, or once for each channel (default: no blur but that of resizing)",
    )
    add("--spacing", type=_spacing, metavar="Z,Y,X", help="the voxel in micrometres (default: the file's)")
    add("--kernel-size", type=int, metavar="N", help="the side of the estimated kernel (default: found)")
    add("--exact-kernel", action="store_true", help="do not fit the optics, or the stars' mean, to the data")
    add("--resolution", type=_widths, metavar="FWHM", help="give the result at this width in pixels; or Z,Y,X")
    add("--save-kernel", type=Path, metavar="FILE", help="write the kernel that was used, for --kernel FILE")
    add("--scale", type=_scale, default=1, metavar="N", help="enlarge N times, such as 2 or 1.5")
    add("--dtype", choices=_DTYPES, metavar="TYPE", help=f"{', '.join(_DTYPES)} (default: the input's)")
    add("--noise", type=_noise, metavar="LEVEL", help="0.02, 5/255 or auto (the default)")
    add(
        "--denoiser",
        default="compact",
        metavar="NAME",
        help="compact (the default), drunet, ffdnet, … or a file of ours",
    )
    add("--weights", metavar="FILE", help="weights for the named denoiser")
    add("--anchor", default="anchor", metavar="FILE", help="a contractive denoiser of your own, or v1c")
    add(
        "--solver",
        choices=("schedule", "counted", "rl", "pgd", "hqs", "admm", "red", "ihqs"),
        help="default: what suits the denoiser and the data; counted is for microscopes and telescopes, "
        "and rl is plain Richardson–Lucy",
    )
    add("--iterations", type=int, metavar="N", help="default: the run stops by itself")
    add("--boundary", choices=("auto", "circular"), default="auto", help="auto is for real photographs")
    add("--sampling", choices=("centre", "corner"), help="where --scale samples (centre; corner if circular)")
    add("--mri", action="store_true", help="the inputs are k-space, of one coil or many: .cfl, .h5 or .npy")
    add("--maps", type=Path, metavar="FILE", help="the coils' maps, as .cfl or .npy (default: estimated)")
    add("--traj", type=Path, metavar="FILE", help="the trajectory of radial or spiral k-space, as BART has it")
    add("--ct", action="store_true", help="the inputs are parallel-beam projections: a Data Exchange .h5, or a stack")
    add("--centre", type=float, metavar="X", help="the column of the axis of rotation, from 0 (default: found)")
    add(
        "--angles",
        metavar="FIRST:LAST",
        help="in degrees, or a text file of them (default: the file's, or a half turn)",
    )
    add("--flats", type=Path, metavar="FILE", help="images of the open beam, for a stack of projections")
    add("--darks", type=Path, metavar="FILE", help="images with no beam")
    add(
        "--mask",
        type=Path,
        metavar="FILE",
        help="an image or .npy that is not 0 at the measured pixels, or k-space samples",
    )
    add("--crop", metavar="Y0:Y1,X0:X1", help="restore and write only this region; Z0:Z1, may come first")
    add("--residual", type=Path, metavar="FILE", help="write the input less the result blurred again, in noise σ")
    add("--uncertainty", type=Path, metavar="FILE", help="write each pixel's standard error, if the restorer gives one")
    add("--report", action="store_true", help="also write OUTPUT.report.png")
    add("--json", action="store_true", help="print one line of JSON for each file")
    add("--overwrite", action="store_true", help="replace existing files")
    add("--skip-existing", action="store_true", help="leave what is done, to finish a folder or a large file")
    add("--workers", type=int, metavar="N", help="share the files or blocks among N processes, each with a GPU if any")
    add("--scheduler", metavar="ADDRESS", help="the same on a Dask cluster, such as tcp://HOST:8786")
    add("--block", type=_count, metavar="VOXELS", help="the most that is solved at once, such as 2e7 on a large GPU")
    add("--device", help="such as cpu or cuda:1 (default: a CUDA GPU if there is one)")


def _say_skipped(path: Path, reason: str) -> None:
    print(f"costa: skipped {path}: {reason}", file=sys.stderr)


def _summary(record: dict[str, Any]) -> str:
    if not record["tiles"]:
        return f"{record['output']}: left as it is"
    kind = "volumes" if record["volumes"] else "planes"
    planes = f"{len(record['planes'])} {kind}, " if record["planes"] else ""
    noise = f"noise {'up to ' * bool(planes)}{record['noise']:.4f}" + " (estimated)" * record["noise_estimated"]
    share = record["black_box_share"]
    how = f"{record['restorer'] or 'flat'}" if share is None else f"{share:.0%} from {record['settings']['denoiser']}"
    report = f", report {record['report']}" if record["report"] else ""
    return f"{record['output']}: {planes}{noise}, {record['iterations']} iterations, {how}{report}"


def _say(about: object, notes: Sequence[str], warnings: Sequence[str]) -> None:
    for kind, lines in (("note", notes), ("warning", warnings)):
        more = [f"and {len(lines) - _MOST_LINES} more, which --json lists"] if len(lines) > _MOST_LINES else []
        for line in (*lines[:_MOST_LINES], *more):
            print(f"costa: {kind}: {about}: {line}", file=sys.stderr)


def cause_of(source: Path, error: Exception) -> str:
    import torch

    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return f"{source}: not enough memory"
    if not isinstance(error, CostaError | OSError):
        return f"{source}: it could not be restored ({type(error).__name__}: {first_line(error)})"
    return str(error) if str(source) in str(error) else f"{source}: {error}"


def run(args: argparse.Namespace) -> int:
    ask_for_huge_pages()
    from costa.restoration.files import plan
    from costa.restoration.files.options import Options

    options = Options(**{field.name: getattr(args, field.name) for field in fields(Options)})
    options.check()
    jobs, failures = plan.list_jobs(args.inputs, args.output, args.mri or args.ct, _say_skipped), 0
    plan.check_run(options, jobs)
    if options.skip_existing and (done := {output for _, output in jobs if plan.is_done(output)}):
        print(f"costa: skipped {len(done)} of {len(jobs)} files, whose outputs exist", file=sys.stderr)
        if not (jobs := [job for job in jobs if job[1] not in done]):
            return 0
    if len(jobs) == 1:
        plan.check_job(options, *jobs[0])

    from costa.restoration.files.job import FileRestorer
    from costa.restoration.files.jobs import each_file

    restorer = FileRestorer.load(options)
    _say(", ".join(options.kernels), restorer.given.corrections, restorer.given.warnings)
    said = {*restorer.given.corrections, *restorer.given.warnings}
    for source, outcome in each_file(restorer, jobs):
        try:
            record = outcome()
        except SchedulerLost:
            raise
        except Exception as error:  # whatever one file does, the others are still restored
            failures += 1
            print(f"costa: error: {cause_of(source, error)}", file=sys.stderr)
            continue
        _say(source, *([line for line in record[kind] if line not in said] for kind in ("notes", "warnings")))
        print(json.dumps(record) if args.json else _summary(record), flush=True)
    if failures and len(jobs) > 1:
        print(f"costa: {failures} of {len(jobs)} files failed", file=sys.stderr)
    return int(failures > 0)
