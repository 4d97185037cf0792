"""The module, the data and the callback in a plain Trainer, beside a researcher's own parts."""

from pathlib import Path

import pytest
import torch
from deepinv.physics import MRI, BlurFFT, Downsampling, GaussianNoise, Inpainting, PoissonNoise
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import costa
from costa.denoisers.contractive.config import ContractiveConfig
from costa.errors import CostaError
from costa.training.data import ImageData
from costa.training.module import DenoiserTraining
from costa.training.optimizers import LearningRates
from costa.training.pnp_callback import PnPEvaluation

FIGURE, SMALL = "pnp/stabilized_final_psnr", ContractiveConfig(channels=(8,))
FIXTURES = Path(__file__).parents[1] / "fixtures"
BOX = torch.ones(1, 1, 3, 3) / 9


@pytest.fixture
def trainer(tmp_path, monkeypatch):
    monkeypatch.setattr(PnPEvaluation, "_draw", lambda *_: None)  # figures are slow, and the commands' tests see them

    def make(*callbacks, **settings):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
        return Trainer(default_root_dir=tmp_path, callbacks=list(callbacks), **quiet, **settings)

    return make


@pytest.fixture
def evaluation(photos):
    return lambda **changes: PnPEvaluation(
        photos / "held", **{"black_box": "v1c", "crop": 32, "iterations": 3} | changes
    )


@pytest.fixture
def data(photos):
    return ImageData(photos / "train", photos / "held", patch_size=24, batch_size=2)


@pytest.fixture
def patches(photo):
    return torch.cat([photo[..., top : top + 28, 30:62] for top in range(0, 60, 10)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("every", "settings", "looks"),
    [(None, {"val_check_interval": 2}, 3), (3, {}, 2), (None, {}, 1), (None, {"limit_train_batches": 2}, 3)],
    ids=["validation", "steps", "end", "epochs"],
)
def test_the_best_checkpoint_is_kept_reloaded_and_called(trainer, evaluation, data, photo, every, settings, looks):
    best = ModelCheckpoint(monitor=FIGURE, mode="max", every_n_train_steps=every, save_top_k=9)
    module = DenoiserTraining(contractive=SMALL, learning_rates=LearningRates(tau=0.3), loss="rmse")
    trainer(evaluation(), best, max_steps=6, **settings).fit(module, data)
    assert len({score.item() for score in best.best_k_models.values()}) == looks
    loaded = DenoiserTraining.load_from_checkpoint(best.best_model_path)
    assert loaded.hparams == module.hparams and loaded.optimization.learning_rates.tau == 0.3
    assert torch.allclose(loaded(photo, 0.05), costa.load_denoiser(best.best_model_path)(photo, 0.05))
    scores = trainer(evaluation()).validate(loaded, data, verbose=False)[0]
    assert scores[FIGURE] == pytest.approx(max(best.best_k_models.values()).item(), abs=1e-4)


def test_early_stopping_sees_the_figure(trainer, evaluation, data):
    run = trainer(evaluation(), EarlyStopping(FIGURE, 50, patience=1, mode="max"), max_steps=99, val_check_interval=2)
    run.fit(DenoiserTraining(contractive=SMALL), data)
    assert run.global_step == 4


@pytest.mark.parametrize("file", ["contractive-v1.ckpt", "compact-v1.safetensors"])
def test_released_files_load_as_modules(photo, file):
    module = DenoiserTraining.load_from_checkpoint(FIXTURES / file, map_location="cpu")
    assert torch.allclose(module(photo, 0.05), costa.load_denoiser(FIXTURES / file)(photo, 0.05), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "model"),
    [
        (lambda x: x, {"contractive": SMALL}),
        (lambda x: TensorDataset(x[:, :1], torch.zeros(len(x))), {"weights": "anchor", "objective": "fixed_point"}),
        (lambda x: [{"image": image} for image in (255 * x).byte()], {"weights": "compact", "objective": "everything"}),
    ],
    ids=["tensors", "grey pairs", "bytes by name"],
)
def test_a_loader_of_images_trains_by_epochs(trainer, patches, photo, form, model):
    module, loader = DenoiserTraining(**model), DataLoader(form(patches), batch_size=6)
    before = [parameter.clone() for parameter in module.parameters()]
    run = trainer(max_epochs=2, check_val_every_n_epoch=2, num_sanity_val_steps=0)
    run.fit(module, loader, DataLoader(photo[..., :36, :36]))
    assert run.global_step == 2 and not all(map(torch.equal, before, module.parameters()))
    assert run.callback_metrics["val/psnr_sigma15"] > 15


@pytest.mark.parametrize(
    ("spoil", "message"), [(lambda x: 255 * x, "spans"), (lambda x: x.permute(0, 2, 3, 1), "shaped")]
)
def test_a_loader_of_something_else_gets_a_short_error(trainer, patches, spoil, message):
    with pytest.raises(CostaError, match=message):
        trainer(max_steps=1).fit(DenoiserTraining(contractive=SMALL), DataLoader(spoil(patches), batch_size=2))


class GradientStep(nn.Module):
    """Differentiates its own potential, as GS-DRUNet does, and takes no σ."""

    def __init__(self):
        super().__init__()
        self.features = nn.Sequential(nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4))

    @torch.enable_grad()
    def forward(self, x):
        x = x.requires_grad_()
        return x - 0.01 * torch.autograd.grad(self.features(x).square().sum(), x, create_graph=True)[0]


class Theirs(LightningModule):
    def __init__(self):
        super().__init__()
        self.parts = nn.ModuleDict({"prior": costa.load_denoiser("v1c").requires_grad_().train()})

    def training_step(self, x, index):
        return (self.parts.prior(x + 0.05 * torch.randn_like(x), 0.05) - x).square().mean()

    def validation_step(self, x, index):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters())


def test_their_module_and_their_network_that_turns_gradients_on(trainer, evaluation, patches):
    network, module, loader = GradientStep(), Theirs(), DataLoader(patches, batch_size=3)
    best = ModelCheckpoint(monitor=FIGURE, mode="max")
    run = trainer(evaluation(black_box=network), best, max_epochs=2)
    run.fit(module, loader, loader)
    assert best.best_model_score > 15 and run.validate(module, loader, verbose=False)[0][FIGURE] > 15
    assert network.features[1].training and network.features[1].num_batches_tracked == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "physics",
    [
        BlurFFT((3, 32, 32), BOX, noise_model=GaussianNoise(0.03, rng=torch.Generator())),
        Downsampling((3, 32, 32), BOX, 2, noise_model=PoissonNoise(0.002)),
        Inpainting((3, 32, 32), (torch.arange(32) % 5 > 0).float().expand(3, 32, 32).clone()),
        MRI(torch.ones(32, 32), noise_model=GaussianNoise(0.02)),
    ],
    ids=lambda physics: type(physics).__name__,
)
def test_their_physics_is_the_problem_with_the_same_noise_each_time(trainer, evaluation, data, physics):
    run, module = trainer(evaluation(problem=physics)), DenoiserTraining(weights="anchor", sigmas=())
    first, second = (run.validate(module, data, verbose=False)[0] for _ in range(2))
    assert first == second and first["pnp/anchor_psnr"] > 22


def test_parts_that_do_not_fit_fail_before_training(trainer, evaluation, data):
    module = DenoiserTraining(contractive=SMALL)
    with pytest.raises(CostaError, match="set crop"):
        trainer(evaluation(problem=BlurFFT((3, 64, 64), BOX)), max_steps=1).fit(module, data)
    theirs = Theirs()
    theirs.parts.prior = nn.Conv2d(3, 3, 1)
    with pytest.raises(CostaError, match="Theirs holds none"):
        trainer(evaluation(), max_steps=1).fit(theirs, data)
