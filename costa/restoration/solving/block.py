"""From one inspected block to its Restoration: the anchor's p, then our network's q, then any other denoiser."""

import math
from typing import Any

import torch
from torch import Tensor

from costa.denoisers.hints import ScheduledDenoiser
from costa.diagnosis.kspace import in_phase, misfit_warnings
from costa.linalg import norm
from costa.measurement.measurement import Measurement
from costa.measurement.noise_model import NoiseModel
from costa.measurement.scaled import weighted
from costa.operators.convolution.canvas import first_samples
from costa.operators.data_term import DataTerm, column
from costa.operators.slices import Slices
from costa.restoration.method import Method, shipped
from costa.restoration.result import Details, Restoration
from costa.restoration.solving.black_boxes import RADIUS, on_the_image, run_black_box, within
from costa.restoration.solving.clipped_lights import with_lights
from costa.restoration.solving.risk_estimate import (
    Estimates,
    Estimator,
    denoised_weight,
    estimated_weight,
    is_determined,
)
from costa.restoration.solving.solver_settings import choose_solver, default_operator, start_of
from costa.stabilizer.anchor import Anchor
from costa.stabilizer.loop import Run, iterate


def _radius(p: Tensor) -> Tensor:
    return torch.full_like(norm(p), RADIUS * math.sqrt(p[0].numel()))


def _run_network(
    network: Any, contraction: Any, data: DataTerm, levels: Tensor, photons: NoiseModel | None, trial: bool = False
) -> tuple[Anchor, Tensor, Run, dict[str, Any]]:
    """The anchor, its p, the network's schedule from there, and that schedule's settings."""
    anchor = Anchor(contraction, data, data.y, noise=levels)
    slices = Slices(p := start_of(anchor, data, trial))
    schedule, used = default_operator("schedule", network, slices.data(data), slices.repeat(levels), None, photons)
    run = iterate(slices.on_volumes(schedule), p, network.config.steps, p=p, anchor=anchor, radius=_radius(p))
    return anchor, p, run, used


def _network_of(method: Method, default: Any) -> Any:
    """The user's denoiser if it is a restorer of ours, run as it was trained; None if it is a black box."""
    own = default if method.denoiser is None else method.denoiser
    if not (isinstance(own, ScheduledDenoiser) and own.is_guided):
        return None
    if method.solver not in (None, "schedule") or method.iterations not in (None, own.config.steps):
        return None
    same = own is default or (
        own.config == default.config and all(map(torch.equal, own.parameters(), default.parameters()))
    )
    return default if same else own


def _default_weight(m: Measurement, data: DataTerm, estimates: Estimates, estimator: Estimator) -> Tensor:
    """Our network is taken whole where a risk estimate, which takes a second run, has been found to gain nothing.

    That is on blurred flat images, on k-space whose phase is out, and where A weakens components by degrees.
    """
    whole = torch.ones_like(data.lipschitz)
    in_distribution = (data.is_blur and estimates.p.ndim == 4) or data.is_in_phase
    if in_distribution or (data.is_rough and not data.is_projection) or (determined := is_determined(data)).all():
        return whole
    return whole.where(determined, estimated_weight(m, data, estimates, estimator))


def _fitted(m: Measurement, data: DataTerm, x: Tensor, weights: Tensor | float) -> Tensor:
    """Ax in the user's unit. On a canvas it has the flux from beyond the borders, and goes on through the holes."""
    fitted = data.forward(x) if data.canvas is None else first_samples(data.canvas[0].forward(x), data.y.shape[2:])
    return m.unit.outward((fitted / weights).nan_to_num_())


def solve_block(m: Measurement, method: Method) -> Restoration:
    """The result is in the user's unit."""
    weighed, m = m.variance is not None, weighted(m)
    if method.denoiser is None and method.anchor is None:  # the user's own were made for the physics as it is
        m = in_phase(m)
    data, levels, photons = m.data_term().rough(), m.level, m.noise if m.noise and m.noise.grows else None
    default = shipped("compact", levels.device)
    contraction = shipped("anchor", levels.device) if method.anchor is None else method.anchor
    denoiser = default if method.denoiser is None else method.denoiser
    solver, network = choose_solver(method.solver, denoiser), _network_of(method, default)

    def black_box(data: DataTerm, anchor: Anchor, p: Tensor, q: Tensor) -> tuple[Run, dict[str, Any]]:
        slices = Slices(p)
        denoise = denoiser if isinstance(denoiser, ScheduledDenoiser) else on_the_image(denoiser, data, q)
        operator, used = default_operator(
            solver, denoise, slices.data(data), slices.repeat(levels), method.iterations, photons
        )
        return run_black_box(operator, anchor, p, _radius(p), method.iterations), used

    def estimator(data: DataTerm) -> Estimates:
        anchor, p, run, _ = _run_network(default, contraction, data, levels, photons, trial=network is not None)
        x = run.x if network else within(black_box(data, anchor, p, run.x)[0].image, p, bound)
        return Estimates(p, run.x, x)

    anchor, p, run, used = _run_network(network or default, contraction, data, levels, photons)
    q, bound = run.x, _radius(p)
    if network is None:
        run, used = black_box(data, anchor, p, q)
        x = within(run.image, p, bound)  # ADMM's loop bounds its state, not its image
        weight = estimated_weight(m, data, Estimates(p, q, x), estimator)
    elif network is default:
        x, weight = q, _default_weight(m, data, Estimates(p, q, q), estimator)
    else:  # a fine-tuned restorer knows its physics, and is run as it is
        x, weight = q, torch.ones_like(levels)
    x, share = torch.lerp(p, x, column(weight, p)), (weight * (1 - run.theta[-1])).to(p)
    if m.clipped is not None and m.ceiling is not None:
        x, p = (with_lights(image, data, m.clipped, m.ceiling) for image in (x, p))
        x = within(x, p, bound)

    settings = {"solver": solver, **used, "anchor_sigma": anchor.sigma[0].item(), "anchor_rho": anchor.rho[0].item()}
    span, warnings = column(m.unit.span, levels), misfit_warnings(m, x)
    details = Details(rms_bound=(span * bound.flatten()).max().item() / math.sqrt(x[0].numel()))
    fitted = _fitted(m, data, x, m.operator.weights if weighed else 1) if "residual" in method.extras else None
    x, p = data.image(x), data.image(p)
    if network is default and m.y.ndim == 4 and m.operator.convolution and m.blur.is_identity:
        x = within(torch.lerp(m.y, x, denoised_weight(m, data, x, estimator)), p, bound)
        fitted = None if fitted is None else m.unit.outward(x)
    x, p, bound = m.unit.outward(x), m.unit.outward(p), span * bound.flatten()
    return Restoration(
        x=x,
        p=p,
        fitted=fitted,
        noise=span * levels,
        iterations=len(run.eta),
        settings=settings,
        eta=run.eta,
        theta=run.theta,
        black_box_share=share,
        bound=bound,
        warnings=warnings,
        details=details,
    )
