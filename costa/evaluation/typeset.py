"""The rows of a table in Markdown and LaTeX, fit for a paper."""

import re
from collections.abc import Iterator, Mapping

from costa.evaluation.config import label
from costa.evaluation.summary import CONFIDENCE, Row

Grid = list[list[str]]
# For each metric beside PSNR and SSIM, whether higher is better; None if neither is.
OwnMetrics = Mapping[str, bool | None]
# Marks bold text until the format is known.
BOLD = "\0"


def _plain(name: str) -> str:
    """A name on one line, with no control character."""
    return "".join(char if char.isprintable() else " " for char in name)


def _entry(row: Row, metric: str, higher_is_better: bool | None, column: list[Row]) -> str:
    name, digits = f"final_{metric}", 2 if metric == "psnr" else 4
    text = ""
    if row[name] is not None:
        best = (max if higher_is_better else min)(each[name] for each in column if each[name] is not None)
        ranked = len(column) > 1 and higher_is_better is not None
        mark = BOLD * (ranked and round(row[name], digits) == round(best, digits))
        text = f"{mark}{row[name]:.{digits}f}{mark} ± {row[f'{name}_std']:.{digits}f}"
    if metric != "psnr":
        return text
    if row["iterations"] is not None and row["peak_psnr"] is not None:
        text = f"{row['peak_psnr']:.2f} → {text}"
    text += f" ✗ {row['diverged']}/{row['cases']}" * bool(row["diverged"])
    unfinished = 0 if row["converged"] is None else row["cases"] - row["converged"]
    return text + f" † {unfinished}/{row['cases']}" * bool(unfinished)


def _difference(row: Row) -> str:
    mean, low, high = (row[f"psnr_difference{end}"] for end in ("", "_low", "_high"))
    if mean is None:
        return "reference" * (row["reference"] == label(row))
    return f"{mean:+.2f}" + (f" [{low:+.2f}, {high:+.2f}]" if low is not None else "")


def _grids(rows: list[Row], own: OwnMetrics | None) -> Iterator[Grid]:
    """For each data set, the scores and then the differences: methods down, problems across."""
    metrics = {"psnr": True, "ssim": True, **(own or {})}
    for dataset in dict.fromkeys(row["dataset"] for row in rows):
        columns: dict[str, list[Row]] = {}
        for row in rows:
            if row["dataset"] == dataset:
                columns.setdefault(row["problem"], []).append(row)
        lines = {_plain(label(line[0])): line for line in zip(*columns.values(), strict=True)}
        grid = [[_plain(dataset), *(_plain(f"{problem}, {name.upper()}") for problem in columns for name in metrics)]]
        for name, line in lines.items():
            entries = (_entry(row, *metric, columns[row["problem"]]) for row in line for metric in metrics.items())
            grid.append([name, *entries])
        yield grid
        if len(lines) > 1:
            head = [_plain(name) for name in (f"{dataset}, ΔPSNR", *columns)]
            yield [head, *([name, *map(_difference, line)] for name, line in lines.items())]


def _legend(rows: list[Row]) -> str:
    seeds = max(row["seeds"] for row in rows)
    cases = f"images, kernels and {seeds} seeds" if seeds > 1 else "images and kernels"
    spread = max((row["seed_std"] or 0 for row in rows), default=0)
    sentences = {
        f"Mean ± standard deviation over {cases}; PSNR in dB; the best final mean is in bold.": True,
        f"From seed to seed, a mean PSNR has a standard deviation of at most {spread:.2f}.": seeds > 1,
        "Iterative methods show peak → final.": any(row["iterations"] is not None for row in rows),
        "✗ counts the runs that diverged; those that overflowed are left out of the final mean.": any(
            row["diverged"] for row in rows
        ),
        "† counts the runs that had not converged.": any(row["converged"] not in (None, row["cases"]) for row in rows),
        f"ΔPSNR is the mean difference from the reference on the same measurements, with its {CONFIDENCE:.0%} "
        "confidence interval by Student's t over images.": any(row["psnr_difference"] is not None for row in rows),
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


def _as_markdown(text: str) -> str:
    """An underscore inside a word is text as it is, and so are brackets that no parenthesis follows."""
    return re.sub(r"[\\`*<>|&~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])\(", r"\\\g<0>", text).replace(BOLD, "**")


def markdown(rows: list[Row], own: OwnMetrics | None = None) -> str:
    def line(cells: list[str]) -> str:
        return "| " + " | ".join(map(_as_markdown, cells)) + " |\n"

    tables = [line(head) + "|---" * len(head) + "|\n" + "".join(map(line, body)) for head, *body in _grids(rows, own)]
    return "\n".join([*tables, _legend(rows) + "\n"])


def _as_latex(text: str) -> str:
    symbols = {"±": r"$\pm$", "→": r"$\to$", "✗": r"$\times$", "†": r"$\dagger$", "Δ": r"$\Delta$"}
    symbols |= {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"} | {char: f"\\{char}" for char in "&%$#_{}"}
    symbols |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    text = re.sub(r"(?<![^\s\[])-(?=\d)", "$-$", text.translate(str.maketrans(symbols)))
    return re.sub(f"{BOLD}(.*?){BOLD}", r"\\textbf{\1}", text)


def latex(rows: list[Row], own: OwnMetrics | None = None) -> str:
    """It needs no package."""

    def line(cells: list[str]) -> str:
        # After the \\ of the line above, a [ or * would be its argument.
        return re.sub(r"^(?= *[\[*])", "{}", " & ".join(map(_as_latex, cells))) + " \\\\\n"

    tables = [
        f"\\begin{{tabular}}{{l{'c' * (len(head) - 1)}}}\n\\hline\n{line(head)}\\hline\n"
        f"{''.join(map(line, body))}\\hline\n\\end{{tabular}}\n"
        for head, *body in _grids(rows, own)
    ]
    return "\n".join([*tables, f"{{\\footnotesize {_as_latex(_legend(rows))}\\par}}\n"])
