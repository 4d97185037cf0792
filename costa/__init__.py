"""Plug-and-play image reconstruction that does not collapse."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from costa.errors import CostaError

if TYPE_CHECKING:
    from costa.blind.estimate import estimate_kernel
    from costa.denoisers.loading import load_denoiser
    from costa.restoration.restore import restore
    from costa.restoration.restorer import Restorer
    from costa.stabilizer.anchor import Anchor
    from costa.stabilizer.convergence import converge
    from costa.stabilizer.loop import stabilize
    from costa.stabilizer.stabilized import Stabilized
    from costa.training.data import ImageData
    from costa.training.module import DenoiserTraining
    from costa.training.pnp_callback import PnPEvaluation

__version__ = "0.2.0"
__all__ = [
    "Anchor",
    "CostaError",
    "DenoiserTraining",
    "ImageData",
    "PnPEvaluation",
    "Restorer",
    "Stabilized",
    "converge",
    "estimate_kernel",
    "load_denoiser",
    "restore",
    "stabilize",
]

# torch and deepinv take seconds to import, which `costa --help` must not pay.
_HOMES = {
    "Anchor": "costa.stabilizer.anchor",
    "DenoiserTraining": "costa.training.module",
    "ImageData": "costa.training.data",
    "PnPEvaluation": "costa.training.pnp_callback",
    "Restorer": "costa.restoration.restorer",
    "Stabilized": "costa.stabilizer.stabilized",
    "converge": "costa.stabilizer.convergence",
    "estimate_kernel": "costa.blind.estimate",
    "load_denoiser": "costa.denoisers.loading",
    "restore": "costa.restoration.restore",
    "stabilize": "costa.stabilizer.loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'costa' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
