"""The baselines, by name. Each is called as `reconstructor(y, physics, noise, x0)`."""

from collections.abc import Callable

from deepinv.models import Reconstructor

from costa.baselines.deal import load_deal
from costa.baselines.dpir import load_dpir
from costa.baselines.gspnp import load_gspnp
from costa.baselines.usrnet import load_usrnet
from costa.baselines.wcrr import load_wcrr

# Every factory takes `weights` and `channels`, as `load_pretrained` does.
BASELINES: dict[str, Callable[..., Reconstructor]] = {
    "dpir": load_dpir,
    "gspnp": load_gspnp,
    "deal": load_deal,
    "wcrr": load_wcrr,
    "usrnet": load_usrnet,
}
