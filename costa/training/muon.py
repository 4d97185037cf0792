"""torch's Muon, made usable on CPUs and for any network."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam

from costa.linalg import norm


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
            weights = [weight for weight in group["params"] if weight.grad is not None]
            if matrices := [weight for weight in weights if weight.ndim > 1]:
                self._update_matrices(matrices, group)
            if vectors := [weight for weight in weights if weight.ndim <= 1]:
                self._update_vectors(vectors, group)
        return loss

    def _states(self, weights: list[Tensor], name: str, start: Callable[[Tensor], Tensor]) -> list[Tensor]:
        for weight in weights:
            if name not in self.state[weight]:
                self.state[weight][name] = start(weight)
        return [self.state[weight][name] for weight in weights]

    @torch.no_grad()
    def _update_matrices(self, weights: list[Tensor], group: dict[str, Any]) -> None:
        """Those of one shape are orthogonalized together: on a GPU, the count of operations sets the time."""
        gradients: list[Any] = [weight.grad for weight in weights]
        velocities = self._states(weights, "momentum_buffer", torch.zeros_like)
        torch._foreach_lerp_(velocities, gradients, 1 - group["momentum"])
        torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
        by_shape: dict[Any, dict[Tensor, Tensor]] = {}
        for weight, ahead in zip(weights, torch._foreach_lerp(gradients, velocities, group["momentum"]), strict=True):
            matrix = ahead.flatten(1)
            if (orders := self.copies.get(weight)) is not None:
                matrix = matrix.index_select(1, orders.flatten()).view(-1, matrix.shape[1])
            by_shape.setdefault((weight.shape, matrix.shape), {})[weight] = matrix
        for (shape, (rows, columns)), alike in by_shape.items():
            stack = torch.stack(list(alike.values()))
            whole = _orthogonalized(stack if stack.is_cpu else stack.bfloat16(), group)
            directions = whole[:, :: rows // shape[0]].to(stack.dtype).reshape(-1, *shape).contiguous()
            rate = 0.2 * math.sqrt(max(rows, columns)) * group["lr"]
            torch._foreach_sub_(list(alike), directions.unbind(), alpha=rate)

    @torch.no_grad()
    def _update_vectors(self, weights: list[Tensor], group: dict[str, Any]) -> None:
        gradients: list[Any] = [weight.grad for weight in weights]
        means, squares = (self._states(weights, name, torch.zeros_like) for name in ("mean", "square"))
        steps = self._states(weights, "step", lambda _: torch.zeros(()))
        adam(
            weights, gradients, means, squares, [], steps,
            amsgrad=False, beta1=0.9, beta2=0.99, lr=group["lr"], weight_decay=0, eps=1e-8, maximize=False,
        )  # fmt: skip


def _orthogonalized(x: Tensor, group: dict[str, Any]) -> Tensor:
    """Newton–Schulz steps on a stack of matrices, which push every singular value towards 1."""
    _, rows, columns = x.shape
    if rows > columns:
        return _orthogonalized(x.mT, group).mT
    linear, cubic, quintic = group["ns_coefficients"]
    x = x / norm(x).clamp(min=group["eps"])
    if x.is_cpu and columns > 2 * rows:  # the same steps, on the small Gram matrix alone
        gram, whole = x @ x.mT, (identity := torch.eye(rows, dtype=x.dtype))
        for _ in range(group["ns_steps"]):
            step = torch.baddbmm(linear * identity + cubic * gram, gram, gram, alpha=quintic)
            gram, whole = step @ gram @ step, step @ whole
        return whole @ x
    for _ in range(group["ns_steps"]):
        gram = x @ x.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        x = torch.baddbmm(x, polynomial, x, beta=linear)
    return x
