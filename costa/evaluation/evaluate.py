"""Data sets × problems × solvers × denoisers × methods, as tables, curves and pictures."""

import re
from dataclasses import asdict
from itertools import product
from pathlib import Path

from costa.atomic import write_text
from costa.evaluation.case import Case
from costa.evaluation.config import Cell, Evaluation, label
from costa.evaluation.models import Models
from costa.evaluation.plots import curves_figure, mean_curves, pictures_figure
from costa.evaluation.publish import publish
from costa.evaluation.runner import Hardware, Scores, picture_path, run_cases
from costa.evaluation.summary import score_names, summarize
from costa.evaluation.tables import write_csv
from costa.evaluation.typeset import latex, markdown
from costa.images.figures import save_figure

DETAILS = ("diverged", "peak_iteration", "iterations", "seconds_per_iteration", "converged")


def _draw_column(cells: dict[Cell, list[Case]], scores: dict[Case, Scores], stem: str, out: Path) -> list[Path]:
    named = {label(cell._asdict()): cases for cell, cases in cells.items() if cases[0] in scores}
    runs = {name: [scores[case] for case in cases] for name, cases in named.items() if "curves" in scores[cases[0]]}
    strips = {name: path for name, cases in named.items() if (path := picture_path(out, cases[0])).exists()}
    figures = {}
    if runs:
        figures[out / "curves" / f"{stem}.png"] = curves_figure({name: mean_curves(run) for name, run in runs.items()})
    if strips:
        figures[out / "pictures" / f"{stem}.png"] = pictures_figure(strips)
    for path, figure in figures.items():
        save_figure(figure, path)
    return list(figures)


def evaluate(config: Evaluation, out: Path, hardware: Hardware = Hardware()) -> str | None:
    """Returns what to tell the user, on the first process."""
    cells = config.cases()
    every_case = [case for cases in cells.values() for case in cases]
    models = Models(every_case)
    scores = run_cases(every_case, models, {cases[0] for cases in cells.values()}, out, hardware)
    if scores is None:
        return None
    rows = summarize(cells, scores, config.reference)
    own_metrics = {name: metric.higher_is_better for name, metric in models.metrics.items()}
    table = markdown(rows, own_metrics)
    write_csv(rows, out / "table.csv")
    write_text(out / "table.md", table)
    write_text(out / "table.tex", latex(rows, own_metrics))
    details = [
        cell._asdict()
        | {"image": case.image.name, "kernel": case.problem.kernel, "key": case.key}
        | {name: scores.get(case, {}).get(name) for name in (*score_names(config.metrics), *DETAILS)}
        | {"seed": case.seed}
        for cell, cases in cells.items()
        for case in cases
    ]
    write_csv(details, out / "cases.csv")
    figures = []
    for column in product(config.datasets, config.problems):
        stem = re.sub(r"[^\w.-]+", "_", f"{Path(column[0]).name}-{column[1]}")
        figures += _draw_column({cell: cases for cell, cases in cells.items() if cell[:2] == column}, scores, stem, out)
    where = publish("evaluate", asdict(config), rows, figures, out)
    return f"{table}\nTables, curves and pictures: {out}\n{where}"
