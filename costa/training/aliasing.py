"""Trains the network that tells aliased pictures: python -m costa.training.aliasing OUTPUT.safetensors"""

import argparse
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate
from tqdm.auto import tqdm

from costa.diagnosis.aliasing import FORMAT_VERSION, AliasingNetwork
from costa.simulation import faults
from costa.simulation.photographs import log_uniform
from costa.simulation.scenes import scene
from costa.training.level.examples import training_files
from costa.training.patches import PatchStream

SCALES, SIDE, BATCH = (2, 2, 2, 3, 4), 48, 8


def _pair(patch: Tensor, scale: int, rng: np.random.Generator) -> Tensor:
    """(2, 1, SIDE, SIDE): one scene reduced with antialiasing and without, and then spoilt alike."""
    x = scene(patch, scale * SIDE, rng, graphics_share=0.04).mean(1, keepdim=True)
    careful, careless = rng.choice(("bicubic", "bilinear"), p=(0.9, 0.1)), rng.choice(("bicubic", "bilinear"))
    careless = "nearest" if rng.random() < 0.15 else careless
    pair = [interpolate(x, SIDE, mode=str(careful), antialias=True), interpolate(x, SIDE, mode=str(careless))]
    noise = log_uniform(rng, 0.002, 0.03) * faults.white(pair[0], rng) * (rng.random() < 0.15)
    pair = [faults.eight_bit(y + noise) for y in pair]
    quality = int(rng.integers(70, 98)) if rng.random() < 0.2 else None
    return torch.cat([faults.compressed(y, "JPEG", quality) if quality else y for y in pair])


def fit(steps: int, seed: int = 0) -> AliasingNetwork:
    torch.manual_seed(seed)
    network, stream = AliasingNetwork(), PatchStream(training_files(), 256, range(BATCH), seed, patches_per_decode=8)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 8e-3, total_steps=steps)
    for step in tqdm(range(steps), "steps", disable=None):
        batch, scale = stream[step], SCALES[step % len(SCALES)]
        patches = batch["patches"].permute(0, 3, 1, 2).float() / 255
        pairs = zip(patches.split(1), map(np.random.default_rng, batch["seeds"]), strict=True)
        votes, weights = network(torch.cat([_pair(patch, scale, rng) for patch, rng in pairs]), scale)
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(votes / weights, torch.tensor([0.0, 1.0]).repeat(BATCH)).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return network.eval()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--steps", type=int, default=4000)
    arguments = parser.parse_args()
    state = fit(arguments.steps).state_dict()
    safetensors.torch.save_file(state, arguments.output, {"format_version": str(FORMAT_VERSION)})
