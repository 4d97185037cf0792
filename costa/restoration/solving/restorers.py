"""What a restorer is, and which there are. Inspection chooses one, and `Measurement.restorer` names it."""

from typing import Protocol

from costa.measurement.measurement import Measurement, RestorerName
from costa.operators.operator import Operator
from costa.restoration.blocks import Tiling
from costa.restoration.method import Method
from costa.restoration.result import Restoration
from costa.restoration.solving.photon_limited import PhotonLimited
from costa.restoration.solving.plug_and_play import PlugAndPlay


class Restorer(Protocol):
    # Whether a sum over an object means its flux, which a result must keep when it overflows its sample type.
    keeps_flux: bool

    def tiling(self, operator: Operator, shape: tuple[int, ...], most: int | None) -> Tiling:
        """How to cut a y of this shape in space into blocks of at most so many pixels of x, or of its own choice."""

    def solve(self, block: Measurement, method: Method) -> Restoration:
        """For one inspected block. The result is in the user's unit."""

    def check(self, m: Measurement, result: Restoration, method: Method) -> Restoration:
        """The result of all blocks, with what is to be said of it."""


RESTORERS: dict[RestorerName, Restorer] = {
    RestorerName.PLUG_AND_PLAY: PlugAndPlay(),
    RestorerName.PHOTON_LIMITED: PhotonLimited(),
}


def keeps_flux(name: RestorerName | None) -> bool:
    return name is not None and RESTORERS[name].keeps_flux
