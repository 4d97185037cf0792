"""An exponential moving average of the weights."""

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn


class Averaging:
    """The network holds the average, and the optimizer's own weights only during a step.

    So whatever looks between steps sees the same weights: validation, callbacks, checkpoints and the user. Lightning's
    WeightAveraging shows the average to validation and checkpoints alone, so a PnP evaluation between validations would
    score other weights than are saved. It also copies the whole module, which fails for a physics that is a generator.
    """

    def __init__(self, network: nn.Module, decay: float) -> None:
        self.network, self.decay = network, decay
        self.aside: list[Tensor] = []
        self._in_step = False

    def _trained(self) -> list[Tensor]:
        return [parameter for parameter in self.network.parameters() if parameter.requires_grad]

    @torch.no_grad()
    def _swap(self) -> None:
        trained = self._trained()
        held = list(torch._foreach_mul(trained, 1))  # copies, in one operation
        torch._foreach_copy_(trained, self.aside or held)
        self.aside, self._in_step = held, not self._in_step

    def begin_step(self) -> None:
        if not self._in_step:
            self._swap()

    def end_step(self, step: int) -> None:
        # A young average is a short one, or it would remember the initial weights.
        get_ema_multi_avg_fn(min(self.decay, (1 + step) / (10 + step)))(self.aside, self._trained(), step)
        self._swap()
