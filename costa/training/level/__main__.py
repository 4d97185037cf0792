"""Trains the networks behind `--noise auto`: python -m costa.training.level OUTPUT.safetensors"""

import argparse
from pathlib import Path

import safetensors.torch
from torch import nn

from costa.diagnosis.level import FORMAT_VERSION, shipped_network
from costa.training.level import blurred, unblurred
from costa.training.level.examples import examples
from costa.training.level.fitting import fit

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("output", type=Path)
parser.add_argument("--examples", type=int, default=32_000, help="with a blur; there are a third as many without")
parser.add_argument("--only", choices=("blurred", "unblurred"), help="keep the other network as it is shipped")
arguments = parser.parse_args()
networks = nn.ModuleDict()
for name, make, share in (("blurred", blurred.example, 1), ("unblurred", unblurred.example, 3)):
    count = max(arguments.examples // share, 2)
    networks[name] = fit(examples(make, count)) if arguments.only in (None, name) else shipped_network(name)
safetensors.torch.save_file(networks.state_dict(), arguments.output, {"format_version": str(FORMAT_VERSION)})
