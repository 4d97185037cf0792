"""The collapse beside the stabilized run."""

import numpy as np
from matplotlib.figure import Figure

from costa.evaluation.comparison import Comparison, mean_curves, summary
from costa.images.figures import BLUE, GREY, RED, plot_curve, show_pictures

GREEN = "#009e73"


def comparison_figure(results: list[Comparison], also: dict[str, np.ndarray] | None = None) -> Figure:
    """The first image's pictures and `also` any others, over the mean curves of all."""
    figure = Figure(figsize=(12.5, 5.4), layout="constrained")
    grid = figure.add_gridspec(2, 1)
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    first, scores = results[0], summary(results[:1])
    titles = {
        "clean": "clean",
        "degraded": "degraded",
        "anchor": f"anchor p, {first.anchor_psnr:.1f} dB",
        "vanilla": f"vanilla PnP, {scores['vanilla_final_psnr']:.1f} dB",
        "stabilized": f"stabilized, {scores['stabilized_final_psnr']:.1f} dB",
        "converged": f"converged, {scores['converged_psnr']:.1f} dB",
    }
    pictures = {title: first.pictures[name] for name, title in titles.items()} | (also or {})
    show_pictures(top.subplots(1, len(pictures)), pictures)
    curves, (quality, eta, theta) = mean_curves(results), bottom.subplots(1, 3)
    title = "PSNR (dB)" + f", mean of {len(results)} images" * (len(results) > 1)
    quality.axhline(summary(results)["anchor_psnr"], color=GREY, linestyle=":", label="anchor p")
    plot_curve(quality, curves["psnr_vanilla"], title, "vanilla", RED)
    plot_curve(quality, curves["psnr_stabilized"], title, "stabilized", BLUE)
    plot_curve(quality, curves["psnr_converged"], title, "converged", GREEN)
    # The collapse leaves the panel, or its depth would hide the decibel that the stabilizer gains.
    best, anchor = curves["psnr_stabilized"].max(), summary(results)["anchor_psnr"]
    if np.isfinite(best) and quality.get_ylim()[0] < (floor := min(anchor, curves["psnr_stabilized"].min()) - 4):
        quality.set_ylim(floor, max(best, anchor, curves["psnr_vanilla"].max(), curves["psnr_converged"].max()) + 0.5)
    plot_curve(eta, curves["eta"], "stability index η", "of the black box", RED)
    plot_curve(eta, curves["eta_blended"], "stability index η", "of the blended step", BLUE)
    plot_curve(theta, curves["theta"], "weight θ of the anchor", color=BLUE)
    return figure
