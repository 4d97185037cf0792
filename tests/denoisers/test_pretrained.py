from functools import partial
from pathlib import Path
from urllib.error import URLError

import pytest
import torch
import torch.nn.functional as F
from deepinv import models
from safetensors.torch import load_file, save_file
from skimage import data
from torch import nn

from costa import load_denoiser
from costa.denoisers.third_party.pretrained import PRETRAINED, load_pretrained
from costa.denoisers.third_party.state_dicts import WeightsUnavailable
from costa.errors import CostaError

WIDTHS = (4, 8, 8, 16)


def small(name, channels=3):
    """deepinv's network with random weights, as small as its class allows."""
    torch.manual_seed(0)
    if name in ("dncnn", "mmo", "mmo-leaky"):
        network = models.DnCNN(channels, channels, depth=4, nf=8, pretrained=None)
        if name == "mmo-leaky":
            network.nl_list = nn.ModuleList([nn.LeakyReLU(0.01)] * 3)
    elif name == "ffdnet":
        network = models.FFDNet(4, 8, channels, orthogonal_init=False, pretrained=None)
    elif name == "gsdrunet":
        network = models.GSDRUNet(1.0, channels, channels, nb=2, nc=WIDTHS)
    elif name == "restormer":
        network = models.Restormer(channels, channels, 8, (1, 2, 1, 1), 1, (1, 2, 2, 4), pretrained=None)
    elif name == "scunet":
        network = models.SCUNet(channels, (2, 1, 0, 1, 0, 1, 1), pretrained=None)
    elif name == "diffunet":
        network = models.DiffUNet(pretrained=None)
        nn.init.normal_(network.out[-1].weight, std=0.01)  # It starts at zero, which would hide the rest.
    else:
        network = models.DRUNet(channels, channels, WIDTHS, nb=2, pretrained=None)
    return network.eval()


def image(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(1))


@pytest.fixture(autouse=True)
def requests(monkeypatch, tmp_path):
    """Every download fails, and its address is recorded."""
    urls = []

    def refuse(url, **_):
        urls.append(url)
        raise URLError("offline")

    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", refuse)
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path))
    monkeypatch.setenv("COSTA_DATA", str(tmp_path))
    return urls


@pytest.fixture
def load(tmp_path):
    def load(name, content):
        torch.save(content, tmp_path / "weights.pth")
        return load_pretrained(name, tmp_path / "weights.pth")

    return load


@pytest.fixture(scope="module", params=PRETRAINED)
def pair(request, tmp_path_factory):
    """A network of deepinv's, and ours from its weights."""
    network, path = small(request.param), tmp_path_factory.mktemp("weights") / "weights.pt"
    # Published files hold parameters only.
    torch.save({key: value.detach() for key, value in network.named_parameters()}, path)
    denoiser = load_pretrained(request.param, path)
    path.unlink()
    return network, denoiser


@pytest.mark.slow
def test_output_equals_deepinvs(pair):
    network, denoiser = pair
    x = image(1, 3, 32, 32)
    with torch.no_grad():
        torch.testing.assert_close(denoiser(x, 0.05), network(x.clone(), 0.05))


def test_denoiser_is_frozen_and_in_eval_mode(pair):
    denoiser = pair[1]
    assert isinstance(denoiser, models.Denoiser)
    assert not any(module.training for module in denoiser.modules())
    assert not any(parameter.requires_grad for parameter in denoiser.parameters())


@pytest.mark.parametrize("shape", [(1, 3, 8, 8), (2, 1, 9, 21), (1, 2, 19, 10)])
def test_any_size_and_channels_run_in_inference_mode(pair, shape):
    with torch.inference_mode():
        x = image(*shape)
        output = pair[1](x, torch.full(shape[:1], 0.05))
    assert output.shape == shape
    assert output.isfinite().all()
    assert torch.equal(x, image(*shape))


def test_sigma_matters_exactly_when_the_denoiser_takes_it(pair):
    denoiser, x = pair[1], image(1, 3, 8, 8)
    assert torch.equal(denoiser(x, 0.02), denoiser(x, 0.2)) != denoiser.takes_sigma


@pytest.mark.parametrize("trained", [1, 3])
def test_each_mri_channel_is_a_grey_image_with_its_own_images_sigma(load, trained):
    denoiser, x, sigma = load("ffdnet", small("ffdnet", trained).state_dict()), image(2, 2, 9, 8), [0.02, 0.3]
    together = denoiser(x, torch.tensor(sigma))
    for i, c in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        torch.testing.assert_close(together[i, c], denoiser(x[i, c][None, None], sigma[i])[0, 0])


@pytest.mark.parametrize("name", ["dncnn", "drunet", "gsdrunet", "restormer", "ffdnet"])
def test_grey_weights_refuse_colour(load, name):
    with pytest.raises(CostaError, match="for grey images"):
        load(name, small(name, 1).state_dict())(image(1, 3, 8, 8), 0.1)


def test_gsdrunet_is_a_gradient_step_at_odd_sizes_even_if_loaded_in_inference_mode(load):
    network, x = small("gsdrunet"), image(1, 3, 9, 13).requires_grad_()
    (gradient,) = torch.autograd.grad(network.potential(x, 0.1).sum(), x)
    with torch.inference_mode():
        output = load("gsdrunet", network.state_dict())(x.detach(), 0.1)
    torch.testing.assert_close(output, x.detach() - gradient)


@pytest.mark.slow
def test_diffunet_patches_a_long_thin_image(load, monkeypatch):
    denoiser, x = load("diffunet", small("diffunet").state_dict()), image(1, 3, 8, 530)
    monkeypatch.setattr(denoiser.network, "forward_denoise", lambda x, *_, **__: x)
    assert torch.equal(denoiser(x, 0.1), x)


@pytest.mark.parametrize("wrapper", ["state_dict", "params"])
def test_wrappers_and_data_parallel_prefixes_are_removed(load, wrapper):
    network, x = small("dncnn"), image(1, 3, 8, 8)
    content = {wrapper: nn.DataParallel(network).state_dict(), "epoch": 3}
    assert torch.equal(load("dncnn", content)(x), network(x))


def kair(inputs, outputs):
    convolution = partial(nn.Conv2d, kernel_size=3, padding=1)
    middle = [layer for _ in range(5) for layer in (convolution(8, 8), nn.ReLU())]
    model = nn.Sequential(convolution(inputs, 8), nn.ReLU(), *middle, convolution(8, outputs))
    return model, {f"model.{key}": value for key, value in model.state_dict().items()}


def test_kair_dncnn_subtracts_its_noise_estimate(load):
    (model, state), x = kair(3, 3), image(1, 3, 8, 8)
    torch.testing.assert_close(load("dncnn", state)(x), x - model(x))


def test_kair_ffdnet_has_one_plane_of_sigma(load):
    (model, state), x = kair(13, 12), image(1, 3, 8, 8)
    planes = torch.cat([F.pixel_unshuffle(x, 2), torch.full((1, 1, 4, 4), 0.5)], dim=1)
    torch.testing.assert_close(load("ffdnet", state)(x, 0.5), F.pixel_shuffle(model(planes), 2))


def test_loading_leaves_the_random_generator_alone(load):
    state, before = small("dncnn").state_dict(), torch.get_rng_state()
    load("dncnn", state)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("drunet", {}, "does not hold drunet weights"),
        ("dncnn", {"out_conv.bias": torch.zeros(5)}, "'out_conv.bias' has shape"),
        ("dncnn", {"extra": torch.zeros(1)}, "'extra' is not part"),
        ("dncnn", {"out_conv.bias": torch.full((3,), torch.nan)}, "NaN"),
    ],
)
def test_wrong_weights_get_a_one_line_error(load, name, change, message):
    with pytest.raises(CostaError, match=message) as error:
        load(name, small("dncnn").state_dict() | change)
    assert "\n" not in str(error.value)


def test_plain_drunet_weights_are_not_taken_for_gsdrunet(load):
    with pytest.raises(CostaError, match="does not hold gsdrunet"):
        load("gsdrunet", small("drunet").state_dict())


@pytest.mark.parametrize(("file", "save"), [("w.safetensors", save_file), ("w.ckpt", torch.save)])
def test_missing_empty_and_truncated_files_are_named(tmp_path, file, save):
    path = tmp_path / file
    with pytest.raises(CostaError, match="no weights file"):
        load_pretrained("dncnn", path)
    save(small("dncnn").state_dict(), path)
    load_pretrained("dncnn", path)
    for length in (path.stat().st_size // 2, 0):
        path.write_bytes(path.read_bytes()[:length])
        with pytest.raises(CostaError, match=file):
            load_pretrained("dncnn", path)


def test_code_in_a_file_is_never_run(load, tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    with pytest.raises(CostaError, match="Python objects"):
        load("dncnn", {"state_dict": Touch()})
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize("name", PRETRAINED)
def test_no_download_says_to_give_a_file(name):
    with pytest.raises(WeightsUnavailable, match="--weights FILE"):
        load_pretrained(name)


@pytest.mark.parametrize(
    ("name", "channels", "file"),
    [
        ("dncnn", 3, "dncnn_sigma2_color.safetensors"),
        ("dncnn", 1, "dncnn_sigma2_gray.pth"),
        ("spc-drunet", 3, "spc-drunet.pt"),
    ],
)
def test_a_copy_among_the_data_sets_takes_the_place_of_the_download(requests, tmp_path, name, channels, file):
    network, x = small(name, channels), image(1, channels, 32, 32)
    (tmp_path / "weights").mkdir()
    (save_file if file.endswith("safetensors") else torch.save)(network.state_dict(), tmp_path / "weights" / file)
    assert torch.equal(load_denoiser(name, channels=channels)(x, 0.1), network(x, 0.1)) and not requests


def test_a_sigma_out_of_255_is_refused(load):
    with pytest.raises(CostaError, match="25/255"):
        load("ffdnet", small("ffdnet").state_dict())(image(1, 3, 8, 8), 25)


def test_a_damaged_download_in_the_cache_is_named(tmp_path):
    (tmp_path / "checkpoints").mkdir()
    (tmp_path / "checkpoints" / "ffdnet_color.pth").write_text("<html>")
    with pytest.raises(WeightsUnavailable, match=r"ffdnet_color\.pth: delete it"):
        load_pretrained("ffdnet")


@pytest.mark.parametrize(
    ("name", "channels", "theirs"),
    [
        *(("dncnn", c, partial(models.DnCNN, c, c)) for c in (1, 3)),
        *(("mmo", c, partial(models.DnCNN, c, c, pretrained="download_lipschitz")) for c in (1, 3)),
        *(("drunet", c, partial(models.DRUNet, c, c, WIDTHS)) for c in (1, 3)),
        *(("gsdrunet", c, partial(models.GSDRUNet, 1, c, c, 2, WIDTHS, pretrained="download")) for c in (1, 3)),
        *(("restormer", c, partial(models.Restormer, c, c)) for c in (1, 3)),
        ("ffdnet", 1, models.FFDNet),
        ("ffdnet", 3, partial(models.FFDNet, 12, 96, 3)),
        ("scunet", 1, partial(models.SCUNet, config=[1] * 7)),
        ("diffunet", 1, models.DiffUNet),
    ],
)
def test_downloads_are_deepinvs_own(requests, name, channels, theirs):
    with pytest.raises(Exception, match="offline"):
        theirs()
    with pytest.raises(WeightsUnavailable):
        load_denoiser(name, channels=channels)
    assert requests == [requests[0]] * 2


def test_a_download_is_loaded_safely_and_keeps_stdout_clean(monkeypatch, capsys):
    network, x = small("dncnn", 1), image(1, 1, 8, 8)

    def download(url, weights_only, **_):
        assert weights_only
        print("Downloading", url)
        return network.state_dict()

    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", download)
    assert torch.equal(load_pretrained("dncnn", channels=1)(x), network(x))
    assert not capsys.readouterr().out


def test_real_dncnn_equals_deepinvs_bit_for_bit(real_data):
    path, x = real_data / "weights" / "dncnn_sigma2_color.safetensors", image(1, 3, 17, 24)
    network = models.DnCNN(pretrained=None)
    network.load_state_dict(load_file(path))
    assert torch.equal(load_pretrained("dncnn", path)(x, 0.02), network(x))


def test_real_colour_ffdnet_denoises_grey_better_than_plain_replication(real_data):
    denoiser = load_pretrained("ffdnet", real_data / "weights" / "ffdnet_color.safetensors")
    x = torch.tensor(data.camera()[100:163, 200:265])[None, None] / 255
    y = x + 0.1 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    plain = denoiser(y.repeat(1, 3, 1, 1), 0.1).mean(1)
    assert (denoiser(y, 0.1) - x).square().mean() < 0.5 * (plain - x).square().mean()
