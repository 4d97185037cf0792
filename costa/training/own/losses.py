"""The loss: a name, a function of the estimate and the truth, or deepinv's losses, which may need no truth."""

import inspect
from collections.abc import Callable
from typing import Any

from deepinv.loss import Loss, SupLoss
from torch import Tensor, nn

from costa.class_specs import built
from costa.errors import CostaError


def _squared(x: Tensor, clean: Tensor) -> Tensor:
    return (x - clean).square().flatten(1).mean(1)


def _root(x: Tensor, clean: Tensor) -> Tensor:
    return (_squared(x, clean) + 1e-8).sqrt()


def _logarithm(x: Tensor, clean: Tensor) -> Tensor:
    """A decibel counts alike in each image, until its error is as small as rounding's."""
    return (_root(x, clean) + 0.006).log()


NAMED: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "mse": _squared,
    "rmse": _root,
    "log": _logarithm,
    "l1": nn.functional.l1_loss,
}


def _arguments(term: Any) -> dict[str, inspect.Parameter]:
    """Those of a loss that is called as deepinv's are, by name. Empty for a function of two images."""
    try:
        names = dict(inspect.signature(term.forward if isinstance(term, nn.Module) else term).parameters)
    except ValueError:  # a built-in has no signature
        return {}
    by_name = isinstance(term, Loss) or "physics" in names
    return names if by_name and type(term) is not SupLoss else {}


class Losses:
    """The sum of one or more terms."""

    def __init__(self, loss: Any) -> None:
        self.terms: list[Any] = []
        for term in loss if isinstance(loss, list | tuple) else [loss]:
            term = NAMED.get(term, term) if isinstance(term, str) else built(term, "loss")
            if not callable(term) or isinstance(term, type):
                raise CostaError(f"unknown loss {term!r}; pass {', '.join(NAMED)}, a function or a deepinv loss")
            self.terms.append(term)
        if not self.terms:
            raise CostaError("loss is empty")
        self._arguments = [_arguments(term) for term in self.terms]
        self.needs_physics = any(self._arguments)
        self.needs_truth = any(not names or "x" in names for names in self._arguments)

    def adapted(self, model: nn.Module) -> nn.Module:
        """Splitting and recorruption change what the model is given."""
        for term in self.terms:
            model = term.adapt_model(model) if hasattr(term, "adapt_model") else model
        return model

    def __call__(self, estimate: Tensor, clean: Tensor | None, **context: Any) -> Tensor:
        """`context` is y, physics, model and epoch."""
        offered, total = {"x_net": estimate, "x": clean, **context}, estimate.new_zeros(())
        for term, names in zip(self.terms, self._arguments, strict=True):
            if isinstance(term, nn.Module):
                term.to(estimate.device)
            takes_all = any(each.kind is each.VAR_KEYWORD for each in names.values())
            given = {key: value for key, value in offered.items() if takes_all or key in names}
            value = term(**given) if names else term(estimate, clean)
            if not isinstance(value, Tensor):
                raise CostaError(f"the loss must return a tensor, not {type(value).__name__}")
            total = total + value.mean()
        return total
