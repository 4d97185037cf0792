"""Training on a user's physics, network, loss and batches."""

import subprocess
import sys

import deepinv as dinv
import numpy as np
import pytest
import torch
from deepinv.physics.generator import GaussianMaskGenerator, MotionBlurGenerator
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import costa
from costa.denoisers.storage import read_stored
from costa.errors import CostaError
from costa.images.metrics import psnr
from costa.training.module import DenoiserTraining

NOISE, BOX = 0.03, torch.ones(1, 1, 3, 3) / 9
TINY = {"kind": "compact", "compact": {"width": 8, "outer_blocks": 1, "inner_blocks": 1, "steps": 2, "memory": True}}
# Steps so short that each must lower the loss of its own batch.
GENTLE = {"warmup": 99}
INPAINTING = {"class_path": "deepinv.physics.Inpainting", "init_args": {"img_size": [3, 24, 24], "mask": 0.6}}


class Smoother(nn.Module):
    """Takes no σ, and starts as the identity."""

    def __init__(self):
        super().__init__()
        self.amount = nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return torch.lerp(x, nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False), self.amount)


class Shrinker(Smoother):
    kappa = 0.98

    def forward(self, x):
        return 0.98 * super().forward(x)


def blur():
    return dinv.physics.BlurFFT((1, 24, 24), BOX, noise_model=dinv.physics.GaussianNoise(NOISE))


def tomography():
    return dinv.physics.Tomography(6, 24, normalize=True, noise_model=dinv.physics.GaussianNoise(0.01))


@pytest.fixture
def x(photo):
    return torch.cat([photo[:, 1:2, top : top + 24, 36:60] for top in (10, 40)])


def fit(module, examples, steps=2, validation=None):
    """Trains, and holds that this was gradient descent: the first batch, with the same noise, has a lower loss now."""
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    slopes = []  # weight decay moves the weights with no gradient at all
    watch = LambdaCallback(on_after_backward=lambda *_: slopes.append(gradient_norm(module)))
    trainer = Trainer(max_steps=steps, enable_checkpointing=False, num_sanity_val_steps=0, callbacks=[watch], **quiet)
    loss, calls = module._objective.loss, []
    module._objective.loss = lambda *arguments: calls.append((arguments, loss(*arguments))) or calls[-1][1]
    trainer.fit(module, DataLoader(examples, batch_size=2), validation and DataLoader(validation, batch_size=2))
    arguments, first_loss = calls[0]
    assert min(slopes) > 0 and loss(*arguments) < first_loss
    return trainer


def gradient_norm(module):
    return torch.nn.utils.get_total_norm([each.grad for each in module.parameters() if each.grad is not None])


@pytest.mark.parametrize("sign", [0, -1], ids=["no gradient", "the wrong way"])
def test_the_check_of_descent_can_fail(x, sign):
    module = DenoiserTraining(physics=blur(), **TINY, **GENTLE)
    for parameter in module.parameters():
        parameter.register_hook(lambda gradient: sign * gradient)
    with pytest.raises(AssertionError):
        fit(module, x, 1)


@pytest.mark.parametrize("objective", [None, "converged"])
@pytest.mark.parametrize("form", ["x", "pairs", "y", "nan and y", "dict"])
def test_their_network_learns_to_smooth_from_any_form_of_batch(x, form, objective):
    physics, network = blur(), Smoother()
    y, unknown = physics(x), torch.full((2,), torch.nan)
    examples = {"x": x, "pairs": TensorDataset(x, y), "y": y, "nan and y": TensorDataset(unknown, y)}
    examples["dict"] = [{"y": each} for each in y]
    loss = nn.functional.l1_loss if form in ("x", "pairs") else dinv.loss.SureGaussianLoss(NOISE)
    rates = {"network": 0.1}
    module = DenoiserTraining(physics=physics, denoiser=network, loss=loss, objective=objective, learning_rates=rates)
    fit(module, examples[form])
    assert network.amount > 0.1 and module.denoiser is network and torch.equal(module(x, NOISE), network(x))


def test_given_measurements_are_used_and_not_simulated_again(x):
    """They are twice too bright here, which the loss must show."""
    seen = []

    def loss(estimate, clean):
        seen.append((estimate.mean() / clean.mean()).item())
        return (estimate - clean).square().mean()

    fit(DenoiserTraining(physics=blur(), denoiser=Smoother(), loss=loss), TensorDataset(x / 2, blur()(x)), 1)
    assert seen[:1] == [pytest.approx(2, abs=0.1)]


@pytest.mark.filterwarnings("ignore:.*interpolation")
@pytest.mark.parametrize(
    "loss",
    [
        lambda: dinv.loss.SplittingLoss(),
        lambda: [dinv.loss.R2RLoss(), dinv.loss.EILoss(dinv.transform.Shift())],
        lambda: dinv.loss.MCLoss(),
    ],
    ids=["splitting", "recorruption and equivariance", "consistency"],
)
def test_deepinvs_self_supervised_losses_train_the_restorer(x, loss):
    physics = dinv.physics.Inpainting((1, 24, 24), 0.8, noise_model=dinv.physics.GaussianNoise(NOISE))
    fit(DenoiserTraining(physics=physics, loss=loss(), **TINY, **GENTLE), physics(x), 1)


@pytest.mark.parametrize(
    "own",
    [
        lambda: {"physics": MotionBlurGenerator((5, 5)), "noise": NOISE},
        lambda: {"physics": blur(), "physics_generator": MotionBlurGenerator((5, 5))},
        lambda: {"physics": GaussianMaskGenerator((2, 24, 24), acceleration=2), "noise": NOISE},
        lambda: {"physics": blur},
        lambda: {"physics": iter(blur, None)},
        lambda: {"physics": dinv.physics.stack(blur(), dinv.physics.Denoising(dinv.physics.GaussianNoise(0.1)))},
    ],
    ids=["kernels", "physics and generator", "k-space masks", "function", "iterator", "stack"],
)
def test_generators_and_stacks_of_physics_train_and_validate(x, own):
    network = Smoother()
    nn.init.ones_(network.amount)
    trainer = fit(DenoiserTraining(denoiser=network, sigmas=(), **own()), x, 1, TensorDataset(x))
    assert trainer.callback_metrics["val/psnr_physics"] > 20


@pytest.mark.slow
@pytest.mark.parametrize("network", [lambda: "v1c", Shrinker], ids=["ours", "theirs"])
def test_an_anchor_trains_through_its_fixed_point_on_their_physics(x, network):
    physics = dinv.physics.Inpainting((1, 24, 24), 0.6)
    module = DenoiserTraining(physics=physics, denoiser=network(), noise=NOISE, **GENTLE)
    fit(module, x, 1)
    assert module.objective == "fixed_point" and type(physics.noise_model) is dinv.physics.ZeroNoise


@pytest.mark.slow
def test_restore_runs_a_fine_tuned_restorer_as_training_scored_it(x, tmp_path):
    physics = tomography()
    module = DenoiserTraining(physics=physics, tabulate=True, sigmas=(), **TINY)
    trainer = fit(module, x, 1, TensorDataset(x, y := physics(x)))
    trainer.save_checkpoint(tmp_path / "mine.ckpt")
    restored = costa.restore(y, physics, 0.01, denoiser=tmp_path / "mine.ckpt").x
    assert abs(psnr(restored, x).mean() - trainer.callback_metrics["val/psnr_physics"]) < 0.05


def test_a_checkpoint_asks_for_the_code_that_it_cannot_hold(x, tmp_path):
    network, file = Smoother(), tmp_path / "mine.ckpt"
    fit(DenoiserTraining(physics=blur(), denoiser=network), x, 1).save_checkpoint(file)
    with pytest.raises(CostaError, match="denoiser=network"):
        DenoiserTraining.load_from_checkpoint(file)
    again = DenoiserTraining.load_from_checkpoint(file, denoiser=Smoother())
    assert torch.equal(again(x, NOISE), network(x))
    with pytest.raises(CostaError, match="your own physics"):
        fit(again, x)
    fit(DenoiserTraining.load_from_checkpoint(file, denoiser=Smoother(), physics=blur()), x, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": "huber"}, "unknown loss"),
        ({"loss": dinv.loss.MCLoss()}, "needs a physics"),
        ({"kind": "unet", "weights": "v1c"}, "unknown kind"),
        ({"contractive": {"activation": "tanh"}}, "tanh"),
        ({"compact": {"depth": 3}}, "depth"),
        ({"backend": "fast"}, "backend"),
        ({"noise": 0.1}, "need a physics"),
        ({"physics": blur(), "objective": "denoising"}, "takes no physics"),
        ({"physics": "blur"}, "LinearPhysics"),
        ({"physics": {"class_path": "deepinv.physics.Tomography"}}, "cannot build"),
        ({"denoiser": nn.Identity()}, "no parameters"),
        ({"denoiser": Smoother(), "objective": "fixed_point"}, "kappa"),
        ({"objective": "converged", "objective_options": {"solver": {"name": "fista"}}}, "fista"),
    ],
)
def test_an_argument_that_cannot_work_is_refused(arguments, message):
    with pytest.raises(CostaError, match=message):
        DenoiserTraining(**arguments)


def test_l1_is_the_absolute_error(x):
    module = DenoiserTraining(loss="l1")
    assert module._objective.error(x, 0 * x) == pytest.approx(x.abs().mean())


@pytest.mark.slow
def test_a_config_trains_on_a_file_of_measurements_alone(cli, config, x, tmp_path):
    np.savez(tmp_path / "y.npz", y=(x + NOISE * torch.randn_like(x)).numpy())
    model = TINY | {"physics": {"class_path": "deepinv.physics.Denoising"}, "noise": NOISE, "sigmas": []}
    sections = {"data": {"train": [str(tmp_path / "y.npz")]}, "trainer": {"max_steps": 1}}
    assert "self-supervised" in cli("fit", "--config", config(model=model, **sections))[2]
    model["loss"] = {"class_path": "deepinv.loss.R2RLoss"}
    status, out, _ = cli("fit", "--config", config(model=model, **sections), "--model.loss.init_args.alpha=0.3")
    assert status == 0 and "val/psnr_physics" in out and "alpha: 0.3" in (tmp_path / "run/config.yaml").read_text()


@pytest.mark.slow
def test_a_run_with_a_random_loss_resumes_to_the_same_weights(cli, config, tmp_path):
    shifts = {
        "class_path": "deepinv.loss.EILoss",
        "init_args": {"transform": {"class_path": "deepinv.transform.Shift"}},
    }
    loss = [{"class_path": "deepinv.loss.SplittingLoss"}, shifts]
    model = TINY | {"physics": INPAINTING, "noise": NOISE, "loss": loss, "decay_steps": 0}
    for name, steps in (("unbroken", 2), ("run", 1), ("run", 2)):
        file = config(name, model=model, trainer={"max_steps": steps, "limit_val_batches": 0})
        assert cli("fit", "--config", file, "--ckpt_path", "last")[0] == 0
    unbroken, resumed = (read_stored(tmp_path / name / "last.ckpt")[1].values() for name in ("unbroken", "run"))
    assert all(map(torch.equal, unbroken, resumed))


@pytest.mark.slow
def test_a_card_has_the_figures_of_its_weights_and_validate_gives_them_again(cli, config, photos, tmp_path):
    model = {"weights": "v1c", "physics": INPAINTING, "noise": NOISE}
    assert cli("fit", "--config", config(model=model, trainer={"max_steps": 3, "val_check_interval": 2}))[0] == 0
    file = tmp_path / "mine.safetensors"
    assert cli("export", tmp_path / "run/last.ckpt", "-o", file)[0] == 0
    card, stored = file.with_suffix(".md").read_text(), read_stored(file)[0]["metrics"]
    assert all(text in card for text in ("| Fine-tuned from | v1c |", "BSD400: non-commercial", "physics.Inpainting"))
    assert str(photos) not in card and f"{stored['val/psnr_physics']:.4f}" in card

    def validated(*flags):
        out = cli(
            "validate", "--ckpt_path", file, "--data.root", photos, "--trainer.default_root_dir", tmp_path, *flags
        )
        words = out[1].replace("│", " ").split()
        return {name: float(words[words.index(name) + 1]) for name in stored}

    assert validated() == pytest.approx(stored, abs=1e-4)
    assert validated("--model.physics.init_args.mask=0.1")["val/psnr_physics"] < stored["val/psnr_physics"] - 1


def test_a_checkpoint_between_validations_has_no_figures(cli, config, tmp_path):
    trainer = {"max_steps": 4, "val_check_interval": 2}
    cli("fit", "--config", config(trainer=trainer, checkpoint={"every_n_steps": 3, "keep_all": True}))
    assert not read_stored(tmp_path / "run/step-3.ckpt")[0]["metrics"]


@pytest.mark.slow
def test_a_third_partys_network_is_trained_through_converge_and_loads_from_its_export(cli, config, x, tmp_path):
    start = dinv.models.DnCNN(3, 3, depth=3, nf=4, pretrained=None)
    torch.save(start.state_dict(), weights := tmp_path / "small.pth")
    model = {"denoiser": "dncnn", "weights": str(weights), "objective": "converged"}
    file = config(model=model, trainer={"max_steps": 1, "limit_val_batches": 0})
    assert cli("fit", "--config", file)[0] == 0
    export = tmp_path / "mine.safetensors"
    assert cli("export", tmp_path / "run/last.ckpt", "-o", export)[0] == 0
    tuned, named, before = (costa.load_denoiser(*each) for each in ([export], ["dncnn", export], ["dncnn", weights]))
    assert torch.equal(tuned(x), named(x)) and not torch.equal(tuned(x), before(x))
    assert "| Fine-tuned from | dncnn |" in export.with_suffix(".md").read_text()


@pytest.mark.slow
def test_two_processes_match_one_on_a_generator_of_physics(cli, config, tmp_path):
    kernels = {"class_path": "deepinv.physics.generator.MotionBlurGenerator", "init_args": {"psf_size": [5, 5]}}
    sections = {"model": TINY | {"physics": kernels, "noise": NOISE}, "trainer": {"max_steps": 2}}
    assert cli("fit", "--config", config("one", **sections))[0] == 0
    command = [sys.executable, "-m", "costa", "fit", "--config", config("two", **sections), "--trainer.devices=2"]
    subprocess.run(command, check=True, timeout=600)
    (one, alone), (two, shared) = (read_stored(tmp_path / name / "last.ckpt") for name in ("one", "two"))
    assert max((alone[key] - shared[key]).abs().max() for key in alone) < 1e-4
    assert one["metrics"] == pytest.approx(two["metrics"], abs=2e-3)
