"""`python weights/keep.py CHECKPOINT` exports a stage's averaged weights to photon.safetensors, at half the size."""

import sys
from pathlib import Path

from costa.denoisers.storage import read_stored, save_state

header, state = read_stored(Path(sys.argv[1]))
save_state({name: each.half() for name, each in state.items()}, header, Path(__file__).with_name("photon.safetensors"))
print(f"| `counted-continued` | SEED | {header['steps']:,} | {header['cpu_seconds'] / 3600:.2f} |")
