import deepinv
import pytest
import torch
from deepinv.utils import TensorList

import costa
from benchmarks.physics_cases import PHYSICS, Counter, measure_with
from costa.images.metrics import psnr
from costa.linalg import norm
from costa.restoration.solving.risk_estimate import EXPECTED, best_weight


@pytest.fixture(scope="module")
def colour(photo):
    return photo[..., 24:56, 32:64]


def quality(x, clean):
    return psnr(x.flatten(2, -2), clean.flatten(2, -2)).item()


@pytest.mark.parametrize("name", PHYSICS)
@pytest.mark.slow
def test_every_physics_is_restored_cheaply_no_worse_than_p_and_alike_in_any_unit(photo, colour, name):
    # At 32², compressed sensing leaves the cross-validation only 26 samples.
    clean, physics, y = measure_with(PHYSICS[name], photo[..., 8:72, 16:80] if "Compressed" in name else colour)
    noise, counter = PHYSICS[name].noise, Counter(physics)
    result = costa.restore(y, physics, noise)
    assert counter.calls <= 400 and norm(result.x - result.p) <= result.bound
    assert quality(result.x, clean) > quality(result.p, clean) - 0.1 > 22
    for unit in (255, 0.01):
        scaled = costa.restore(y * unit, physics, noise * unit)
        assert quality(scaled.x / unit, clean) == pytest.approx(quality(result.x, clean), abs=0.2)
        assert scaled.noise.item() == pytest.approx(noise * unit)


@pytest.mark.parametrize("name", ["Motion blur, circular", "MRI ×4, four coils", "Pansharpening ×4"])
def test_the_automatic_level_follows_the_unit(colour, name):
    _, physics, y = measure_with(PHYSICS[name], colour)
    for part in getattr(physics, "physics_list", [physics]):
        part.set_noise_model(deepinv.physics.ZeroNoise())
    plain, scaled = (costa.restore(y * unit, physics) for unit in (1, 255))
    assert scaled.noise.item() == pytest.approx(255 * plain.noise.item(), rel=0.02)


def test_a_hot_pixel_does_not_set_the_unit(colour):
    clean, physics, y = measure_with(PHYSICS["Motion blur, circular"], colour)
    plain = quality(costa.restore(y, physics, 0.02).x, clean)
    y[0, :, 9, 9] = 500
    assert quality(costa.restore(y, physics, 0.02).x, clean) > plain - 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Tomography, 30 angles", "Pansharpening ×4", "Demosaicing"])
def test_what_is_masked_or_nan_has_no_effect(colour, name):
    _, physics, y = measure_with(PHYSICS[name], colour)
    parts, pack = (list(y), TensorList) if isinstance(y, TensorList) else ([y], lambda parts: parts[0])
    masks = [torch.rand_like(part) < 0.9 for part in parts]
    wild, holed = (
        pack([part.where(mask, fill) for part, mask in zip(parts, masks, strict=True)]) for fill in (1e4, torch.nan)
    )
    noise = PHYSICS[name].noise
    assert torch.equal(costa.restore(wild, physics, noise, mask=pack(masks)).x, costa.restore(holed, physics, noise).x)


def test_an_operator_sees_whole_volumes_in_the_users_unit_and_a_denoiser_sees_slices(colour):
    clean, physics, y = measure_with(PHYSICS["Blur of a volume"], colour)
    seen = {}

    def spy(x, sigma=None):
        seen[x.shape] = x.max().item()
        return x

    costa.restore(255 * y, physics, 5.0, operator=spy, iterations=1)
    costa.restore(255 * y, physics, 5.0, denoiser=spy, solver="admm", iterations=1)
    assert seen == pytest.approx({clean.shape: 255 * clean.max().item(), (4, 1, 16, 16): clean.max().item()}, rel=0.2)


def test_the_share_follows_clear_evidence_and_is_cautious_without_any():
    change, noise = torch.randn(2, 4, 20_000, generator=torch.Generator().manual_seed(0))
    change[3, 1:] = 0
    error = torch.tensor([-0.5, 0.4, 2, 0])[:, None] * change + noise
    assert best_weight(error * change, change**2).tolist() == pytest.approx([0, 0.4, 1, EXPECTED / 2], abs=0.03)


def test_the_result_stays_at_p_when_the_schedule_only_does_harm(photo, monkeypatch):
    def striping(*arguments):
        return lambda x: x + 0.02 * torch.arange(x.shape[3]).cos(), {}

    monkeypatch.setattr("costa.restoration.solving.block.default_operator", striping)
    clean, physics, y = measure_with(PHYSICS["Inpainting, 50 %"], photo[..., 16:80, 16:80])
    result = costa.restore(y, physics, 0.02)
    assert quality(result.x, clean) > quality(result.p, clean) - 0.1 and result.black_box_share < 0.1


@pytest.mark.slow
def test_both_models_drop_into_deepinvs_test(colour, tmp_path):
    clean, physics, y = measure_with(PHYSICS["Motion blur, circular"], colour)
    solver = deepinv.optim.DPIR(0.02, costa.load_denoiser("compact"))
    loader = torch.utils.data.DataLoader([(clean[0], y[0])])
    for k, model in enumerate((costa.Restorer(), costa.Restorer(0.02, denoiser="tv"), costa.Stabilized(solver))):
        folder = tmp_path / str(k)
        scores = deepinv.test(model, loader, physics, verbose=False, show_progress_bar=False, save_folder=folder)
        assert scores["PSNR"] > quality(y, clean) + 2
    model = costa.Restorer(0.02)
    assert torch.equal(model(y, physics), costa.restore(y, physics, 0.02).x) and model.result.noise.shape == (1,)
