"""torch's Muon, made usable on CPUs."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.Muon):
    """On a CPU this orthogonalizes in float32: most have no bfloat16, and emulate it slowly. The state is torch's."""

    def __init__(self, groups: list[dict[str, Any]], weight_decay: float) -> None:
        super().__init__(groups, weight_decay=weight_decay, adjust_lr_fn="match_rms_adamw")

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if self.param_groups[0]["params"][0].device.type != "cpu":
            return super().step(closure)
        loss = torch.enable_grad()(closure)() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._update(weight, weight.grad, group)
        return loss

    @torch.no_grad()
    def _update(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        velocity = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(gradient))
        velocity.lerp_(gradient, 1 - group["momentum"])
        direction = _orthogonalized(gradient.lerp(velocity, group["momentum"]), group)
        weight.mul_(1 - group["lr"] * group["weight_decay"])
        weight.sub_(direction, alpha=0.2 * math.sqrt(max(weight.shape)) * group["lr"])


def _orthogonalized(x: Tensor, group: dict[str, Any]) -> Tensor:
    """Newton–Schulz steps, which push every singular value towards 1."""
    if len(x) > x.shape[1]:
        return _orthogonalized(x.T, group).T
    linear, cubic, quintic = group["ns_coefficients"]
    x = x / x.norm().clamp(min=group["eps"])
    for _ in range(group["ns_steps"]):
        gram = x @ x.T
        x = linear * x + (cubic * gram + quintic * gram @ gram) @ x
    return x
