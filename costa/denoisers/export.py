"""Weights to share, with a model card."""

from pathlib import Path

import yaml

from costa.atomic import refuse_overwrite, write_text
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.loading import locate
from costa.denoisers.remote import HUB
from costa.denoisers.storage import Header, OwnDenoiser, read_denoiser, save_weights
from costa.errors import CostaError, first_line


def model_card(denoiser: OwnDenoiser, header: Header, file_name: str) -> str:
    facts = {
        "Kind": header["kind"],
        "Parameters": f"{sum(parameter.numel() for parameter in denoiser.parameters()):,}",
        "Training steps": header.get("steps", "unknown"),
        "Training data": ", ".join(header.get("data", [])) or "unknown",
        "Format version": header["format_version"],
    }
    if "cpu_seconds" in header:
        facts["CPU hours of this run, per process"] = f"{header['cpu_seconds'] / 3600:.2f}"
    if isinstance(denoiser, ContractiveDenoiser):
        facts["κ"] = f"{denoiser.kappa:.4f}"
    facts |= {name: f"{value:.4f}" for name, value in header.get("metrics", {}).items()}
    rows = "".join(f"| {name} | {value} |\n" for name, value in facts.items())
    return (
        f"---\nlibrary_name: costa\npipeline_tag: image-to-image\n---\n# {Path(file_name).stem}\n\n"
        f'```python\ndenoiser = costa.load_denoiser("{file_name}")\n```\n\n'
        f"| Fact | Value |\n|---|---|\n{rows}\nThe terms of the training data apply to these weights.\n\n"
        f"## Configuration\n```yaml\n{yaml.safe_dump(header['config'], sort_keys=False)}```\n"
    )


def export(source: str | Path, output: Path, overwrite: bool = False) -> Path:
    """Write the weights to `output`, and return the path of their model card."""
    if output.suffix != ".safetensors":
        raise CostaError(f"the output must end in .safetensors, not be {output.name}")
    denoiser, header = read_denoiser(locate(source))
    card = output.with_suffix(".md")
    if not overwrite:
        refuse_overwrite(output)
        refuse_overwrite(card)
    history = {key: header[key] for key in ("steps", "data", "metrics", "cpu_seconds") if key in header}
    save_weights(denoiser, output, **history)
    write_text(card, model_card(denoiser, header, output.name))
    return card


def split_repository(address: str) -> str:
    parts = address.removeprefix(HUB).strip("/").split("/")
    if not address.startswith(HUB) or len(parts) != 2 or not all(parts):
        raise CostaError(f"{address} is not of the form hf://owner/repo")
    return "/".join(parts)


def push(weights: Path, card: Path, address: str) -> str:
    """Upload in one commit, and return the address to load from. A repository that is new is made private."""
    from huggingface_hub import CommitOperationAdd, HfApi

    repository, api = split_repository(address), HfApi()
    try:
        api.create_repo(repository, private=True, exist_ok=True)
        card_name = card.name if api.file_exists(repository, "README.md") else "README.md"
        files = [CommitOperationAdd(weights.name, weights), CommitOperationAdd(card_name, card)]
        api.create_commit(repository, files, commit_message=f"Add {weights.name}")
    except Exception as error:  # the hub's client has its own family of errors
        raise CostaError(
            f"cannot upload to {address} ({first_line(error)}); the files are saved, so check `hf auth login`"
        ) from error
    return f"{HUB}{repository}/{weights.name}"
