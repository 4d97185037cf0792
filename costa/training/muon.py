"""torch's Muon, made usable on CPUs and for any network."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam


class Muon(torch.optim.Muon):
    """On a CPU this orthogonalizes in float32: most have no bfloat16, and emulate it slowly. The state is torch's.

    torch's takes matrices alone. Here a filter bank is a matrix with a row for each output, and a vector follows Adam.
    A weight in `copies` stands for a larger matrix, which has each of its rows in these orders. That is orthogonalized.
    """

    def __init__(
        self, groups: list[dict[str, Any]], weight_decay: float, copies: dict[Tensor, Tensor] | None = None
    ) -> None:
        super().__init__([torch.zeros(1, 1)], weight_decay=weight_decay, adjust_lr_fn="match_rms_adamw")
        self.param_groups.clear()
        self.copies = copies or {}
        for group in groups:
            self.add_param_group(group)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = torch.enable_grad()(closure)() if closure else None
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    (self._update if weight.ndim > 1 else self._update_vector)(weight, weight.grad, group)
        return loss

    @torch.no_grad()
    def _update(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        velocity = self.state[weight].setdefault("momentum_buffer", torch.zeros_like(gradient))
        velocity.lerp_(gradient, 1 - group["momentum"])
        ahead = gradient.lerp(velocity, group["momentum"]).flatten(1)
        if (orders := self.copies.get(weight)) is not None:
            ahead = ahead.index_select(1, orders.flatten()).view(-1, ahead.shape[1])
        direction = _orthogonalized(ahead if ahead.is_cpu else ahead.bfloat16(), group)[:: len(ahead) // len(weight)]
        weight.mul_(1 - group["lr"] * group["weight_decay"])
        weight.sub_(direction.reshape(weight.shape), alpha=0.2 * math.sqrt(max(ahead.shape)) * group["lr"])

    @torch.no_grad()
    def _update_vector(self, weight: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[weight]
        if not state:
            state |= {"mean": torch.zeros_like(weight), "square": torch.zeros_like(weight), "step": torch.zeros(())}
        adam(
            [weight], [gradient], [state["mean"]], [state["square"]], [], [state["step"]],
            amsgrad=False, beta1=0.9, beta2=0.99, lr=group["lr"], weight_decay=0, eps=1e-8, maximize=False,
        )  # fmt: skip


def _orthogonalized(x: Tensor, group: dict[str, Any]) -> Tensor:
    """Newton–Schulz steps, which push every singular value towards 1."""
    if len(x) > x.shape[1]:
        return _orthogonalized(x.T, group).T
    linear, cubic, quintic = group["ns_coefficients"]
    x = x / x.norm().clamp(min=group["eps"])
    if x.is_cpu and x.shape[1] > 2 * len(x):  # the same steps, on the small Gram matrix alone
        gram, whole = x @ x.T, (identity := torch.eye(len(x), dtype=x.dtype))
        for _ in range(group["ns_steps"]):
            step = torch.addmm(linear * identity + cubic * gram, gram, gram, alpha=quintic)
            gram, whole = step @ gram @ step, step @ whole
        return whole @ x
    for _ in range(group["ns_steps"]):
        gram = x @ x.T
        x = linear * x + (cubic * gram + quintic * gram @ gram) @ x
    return x
