"""Examples under a blur. What a noise level costs is told by a Wiener filter."""

import numpy as np
import torch
from torch import Tensor

from costa.diagnosis.level_features import is_unblurred
from costa.diagnosis.photon_noise import find_photon_noise, stabilized
from costa.simulation import blurs, faults
from costa.simulation.dark_scenes import dark_scene
from costa.simulation.graphics import graphic
from costa.simulation.photographs import (
    CAMERA_NOISE,
    LEVELS,
    circular_blur,
    input_risk,
    log_uniform,
    photograph,
    wiener_risks,
)
from costa.training.level.examples import Example, scene_of, window_of

# Under a noise level that is too low, a denoiser loses about twice the decibels that a Wiener filter does.
LOW_SIDE = 2.0
COUNTED_SHARE, GRAPHICS_SHARE = 0.16, 0.14


def _counted(x: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """A photon count with its noise made even, the kernel that the user believes in, and the Wiener risks."""
    x, kernel = (dark_scene(x, rng), blurs.lens(rng)) if rng.random() < 0.45 else (x**1.5, blurs.any_blur(rng, 1))
    x = x / circular_blur(kernel, 1, x).y.max().clamp(min=1e-3)
    light, photons = circular_blur(kernel, 1, x).y, log_uniform(rng, 30, 200_000)
    y = faults.counted(light, rng, photons) + log_uniform(rng, 0.03, 1) / photons**0.5 * faults.white(x, rng)
    if rng.random() < 0.2:  # registered or demosaiced
        y = light + faults.smoothed(y - light, rng.uniform(0.4, 1))
    kernel = blurs.mistaken(kernel, rng) if rng.random() < 0.4 else kernel
    risks, photons_found = wiener_risks(x, kernel, 1, y), find_photon_noise(y[0])
    # Times its noise level, the even image has the unit of y at the typical signal.
    return y if photons_found is None else photons_found.level * stabilized(y, photons_found), kernel, risks


def _decibels(risk: Tensor) -> Tensor:
    return 10 * (risk + 1e-6).log10()


def _regrets(risks: Tensor, level: float) -> Tensor:
    """What each of LEVELS costs in dB, beside `level`."""
    decibels, distance = _decibels(risks), LEVELS / level
    loss = (decibels - decibels[distance.log().abs().argmin()]).clamp(min=0) * torch.where(distance < 1, LOW_SIDE, 1)
    return 4 * (loss / 4).log1p()  # hopeless cases must not set the level of all the others


def _problem(x: Tensor, scale: int, rng: np.random.Generator, draw: float) -> tuple[Tensor, Tensor, float, Tensor]:
    """y, the kernel that the user believes in, the right noise level, and the Wiener risks."""
    if draw < COUNTED_SHARE:
        y, kernel, risks = _counted(x, rng)
        return y, kernel, LEVELS[risks.argmin()].item(), risks
    if draw < 0.25:  # a width that was guessed, with no other fault
        (kernel, true), white = blurs.guessed(rng), False
        y = faults.eight_bit(circular_blur(true, 1, x).y + log_uniform(rng, *CAMERA_NOISE) * faults.white(x, rng))
    else:
        y, kernel, level, white = photograph(x, scale, rng, white_share=0.35)
        y = faults.eight_bit(y) if level > 0.004 and rng.random() < 0.5 else y
    if 0.25 < draw < 0.27:  # another picture's kernel
        kernel, white = blurs.any_blur(rng, 1), False
    risks = wiener_risks(x, kernel, scale, y)
    return y, kernel, level if white else LEVELS[risks.argmin()].item(), risks


def example(x: Tensor, rng: np.random.Generator) -> Example:
    scale = 1 if (draw := rng.random()) < 0.84 else int(rng.choice((2, 2, 3, 4)))
    scene = graphic(x.shape[3], rng) if draw >= COUNTED_SHARE and rng.random() < GRAPHICS_SHARE else x
    scene = scene_of(scene, scale, draw < 0.13 or rng.random() < 0.3, rng)
    y, kernel, level, risks = _problem(scene, scale, rng, draw)
    if is_unblurred(kernel, scale):  # the other network reads those
        return example(x, rng)
    (features, white), regrets = window_of(y, kernel, scale, rng), _regrets(risks, level)
    losses = torch.zeros_like(regrets)
    # Only a round kernel is guessed. Under a shake, strong edges in a small window would pass for a wrong one.
    if scale == 1 and draw >= COUNTED_SHARE and torch.allclose(kernel, kernel.rot90(), atol=1e-6):
        losses = _decibels(risks) - _decibels(input_risk(scene, y))
    return Example(features, white, torch.tensor(level).log(), LEVELS.log(), regrets, losses)
