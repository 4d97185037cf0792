"""`costa data`: list, fetch, prepare and check data sets."""

import argparse
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    commands = parser.add_subparsers(dest="data_command", required=True)

    def add(name: str, job: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=job, description=job)
        command.add_argument("--root", type=Path, help="folder of data sets (default: $COSTA_DATA, or data)")
        return command

    add("list", "show the known sets, and which of them are here")

    fetch = add("fetch", "download, verify and unpack sets; run it again to resume")
    fetch.add_argument("names", nargs="+", metavar="NAME", help="a set from `costa data list`")
    fetch.add_argument("--url", help="a mirror of the archive, in place of the recorded address")

    prepare = add("prepare", "copy a set out of an archive or folder that you already have")
    prepare.add_argument("name", metavar="NAME", help="a set from `costa data list`")
    prepare.add_argument("source", metavar="SOURCE", type=Path, help="a folder, zip or tar; only read")
    prepare.add_argument("--unverified", action="store_true", help="accept a partial or re-encoded copy")

    for command in (fetch, prepare):
        command.add_argument("--overwrite", action="store_true", help="replace a set that is already here")

    check = add("check", "find damaged and missing files, and held-out pictures among the training sets")
    check.add_argument("names", nargs="*", metavar="NAME", help="a set or a folder (default: all sets here)")


def run(args: argparse.Namespace) -> int:
    from costa.datasets.locate import data_root

    command = {"list": _list, "fetch": _fetch, "prepare": _prepare, "check": _check}[args.data_command]
    return command(args, args.root.expanduser() if args.root else data_root())


def _list(args: argparse.Namespace, root: Path) -> int:
    from costa.datasets.catalogue import known_sets
    from costa.datasets.prepare import is_present

    row = "{:<12}{:<12}{:>5}  {:<11}{:<11}{}".format
    print(row("set", "role", "files", "download", "checksums", f"in {root}"))
    for dataset in known_sets().values():
        download = "fetch" if dataset.url else "by hand"
        here = "present" if is_present(dataset, root) else "absent"
        print(
            row(
                dataset.name,
                dataset.role,
                dataset.count,
                download,
                "yes" if dataset.checksums else "no",
                here,
            )
        )
    return 0


def _fetch(args: argparse.Namespace, root: Path) -> int:
    from costa.datasets.catalogue import get_set
    from costa.datasets.fetch import DOWNLOADS, fetch
    from costa.datasets.prepare import is_present
    from costa.errors import CostaError

    status, fetched = 0, False
    # All names are looked up first, so that a typing slip shows before hours of downloading.
    for dataset in [get_set(name) for name in args.names]:
        if is_present(dataset, root) and not args.overwrite:
            print(f"{dataset.name}: already in {root / dataset.name}; --overwrite replaces it")
            continue
        try:
            count = fetch(dataset, root, args.overwrite, args.url)
        except CostaError as error:
            print(f"error: {error}", file=sys.stderr)
            status = 1
        else:
            print(f"{dataset.name}: {count} files in {root / dataset.name}")
            fetched = True
    if fetched:
        print(f"The archives in {root / DOWNLOADS} can be deleted once you have every set that you want.")
    return status


def _prepare(args: argparse.Namespace, root: Path) -> int:
    from costa.datasets.catalogue import get_set
    from costa.datasets.prepare import prepare

    dataset = get_set(args.name)
    count = prepare(dataset, args.source, root, args.overwrite, verify=not args.unverified)
    print(f"{dataset.name}: {count} files in {root / dataset.name}")
    return 0


def _check(args: argparse.Namespace, root: Path) -> int:
    from costa.datasets.check import check

    reports = check(args.names, root)
    for report in reports:
        verdict = "FAILED" if report.findings else "ok" if report.has_checksums else "ok (no checksums)"
        print(f"{report.name}: {report.files} files, {verdict}")
        for finding in (*report.findings, *report.notes):
            print(f"  {finding}")
    return int(any(report.findings for report in reports))
