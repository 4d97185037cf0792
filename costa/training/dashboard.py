"""What the denoiser looks like inside, as training goes."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.evaluation.anatomy import anatomy_figure
from costa.images.figures import rendered
from costa.training.loggers import log_picture, logging_step


class Dashboard(Callback):
    """Logs each group's learning rate, τ and κ, and at each validation the filters and splines."""

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        self._step = trainer.global_step  # which stays while gradients accumulate

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        if trainer.global_step == self._step or trainer.global_step % max(getattr(trainer, "log_every_n_steps", 1), 1):
            return
        values = {f"lr/{group['name']}": group["lr"] for group in trainer.optimizers[0].param_groups}
        if isinstance(denoiser := pl_module.denoiser, ContractiveDenoiser):
            values |= {"train/tau": denoiser.tau.item(), "train/kappa": denoiser.kappa}
        for logger in trainer.loggers:
            logger.log_metrics(values, logging_step(trainer))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and trainer.loggers and isinstance(pl_module.denoiser, ContractiveDenoiser):
            picture = rendered(anatomy_figure(pl_module.denoiser))
            log_picture(trainer, "denoiser/filters_and_splines", picture, logging_step(trainer))
