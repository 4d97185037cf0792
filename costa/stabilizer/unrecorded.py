"""A result that has no gradients, and says why when someone trains on it."""

from typing import Any

import torch
from torch import Tensor

from costa.errors import CostaError


class Unrecorded(Tensor):
    """A plain tensor but for the error of `backward`, which a loss that is computed from it inherits.

    A result that required gradients and raised in its backward pass would break `.numpy()`, and the training
    of a network that follows a frozen solver.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        differentiates = func in (Tensor.backward, torch.autograd.backward, torch.autograd.grad)
        with torch._C.DisableTorchFunctionSubclass():
            losses = (args[0] if isinstance(args[0], list | tuple) else args[:1]) if differentiates else ()
            if any(isinstance(loss, cls) and not loss.requires_grad for loss in losses):
                raise CostaError(
                    "gradients were not recorded: Algorithm 1 has none. To train the solver, "
                    "use Stabilized(solver, converge=True, differentiable=True)"
                )
            result = func(*args, **(kwargs or {}))
            inherits = type(result) is Tensor and not result.requires_grad and func is not Tensor.detach
            return result.as_subclass(cls) if inherits and torch.is_grad_enabled() else result

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone()

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return self.detach().__repr__(**options)
