"""From the scores of cases to the rows of a table."""

from collections.abc import Iterable, Mapping
from statistics import fmean
from typing import Any

import numpy as np
from scipy.special import stdtrit

from costa.evaluation.case import Case
from costa.evaluation.config import Cell, label
from costa.evaluation.runner import Scores

Row = dict[str, Any]
CONFIDENCE = 0.95


def score_names(own_metrics: Iterable[str]) -> list[str]:
    return [f"{moment}_{name}" for name in ("psnr", "ssim", *own_metrics) for moment in ("peak", "final")]


def _rounded(value: Any) -> float | None:
    return round(float(value), 4) if np.isfinite(value) else None


def _means(scores: Mapping[Case, Scores], by: str) -> np.ndarray:
    """The final PSNR of each image, or of each seed."""
    groups: dict[Any, list[float]] = {}
    for case, score in scores.items():
        groups.setdefault(getattr(case, by), []).append(score["final_psnr"])
    return np.array([fmean(values) for values in groups.values()])


def _row(cell: Cell, scored: Mapping[Case, Scores], names: list[str]) -> Row:
    """A run that overflowed has no final score, and counts under `diverged` alone."""
    scores = list(scored.values())
    row: Row = cell._asdict() | {"cases": len(scores), "diverged": sum(score["diverged"] for score in scores)}
    for metric in names:
        values = [score[metric] for score in scores if np.isfinite(score[metric])]
        row[metric] = _rounded(np.mean(values)) if values else None
        row[f"{metric}_std"] = _rounded(np.std(values)) if values else None
    for count in ("peak_iteration", "iterations"):
        values = [score[count] for score in scores if count in score]
        row[count] = round(float(np.mean(values)), 1) if values else None
    row["converged"] = sum(score["converged"] for score in scores) if scores and "converged" in scores[0] else None
    seeds = _means(scored, "seed")
    return row | {"seeds": len(seeds), "seed_std": _rounded(seeds.std(ddof=1)) if len(seeds) > 1 else None}


def paired_interval(differences: np.ndarray) -> tuple[float, float]:
    """The mean, and the half width of its confidence interval by Student's t. One value gives no width."""
    if (count := len(differences)) < 2:
        return differences.mean(), np.nan
    return differences.mean(), stdtrit(count - 1, (1 + CONFIDENCE) / 2) * differences.std(ddof=1) / count**0.5


def summarize(cells: Mapping[Cell, list[Case]], scores: Mapping[Case, Scores], reference: str | None) -> list[Row]:
    """Each row is compared with the `reference` row of its column, or else with the best.

    Images are the independent samples, so each image's kernels and seeds are averaged first.
    """
    scored = {cell: {case: scores[case] for case in cases if case in scores} for cell, cases in cells.items()}
    rows = {cell: _row(cell, scored[cell], score_names(cases[0].metrics or ())) for cell, cases in cells.items()}
    for cell, row in rows.items():
        column = [other for other in cells if other[:2] == cell[:2] and rows[other]["final_psnr"] is not None]
        rivals = [other for other in column if reference in (None, label(rows[other]))]
        rival = max(rivals, key=lambda other: rows[other]["final_psnr"], default=None)
        mean = width = np.nan
        if rival not in (None, cell) and scored[cell]:
            mean, width = paired_interval(_means(scored[cell], "image") - _means(scored[rival], "image"))
        row |= {"reference": rival and label(rows[rival]), "psnr_difference": _rounded(mean)}
        row |= {"psnr_difference_low": _rounded(mean - width), "psnr_difference_high": _rounded(mean + width)}
    return list(rows.values())
