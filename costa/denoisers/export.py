"""Weights to share, with a model card."""

from pathlib import Path

import yaml
from torch import Tensor

from costa.atomic import refuse_overwrite, write_text
from costa.denoisers.contractive.model import ContractiveDenoiser
from costa.denoisers.kinds import OwnDenoiser
from costa.denoisers.loading import locate
from costa.denoisers.provenance import terms_of
from costa.denoisers.remote import HUB
from costa.denoisers.storage import Header, read_checked, save_state
from costa.errors import CostaError, first_line


def _figures(header: Header, file_name: str) -> str:
    """What the figures are of, and how to get them again."""
    if "recipe" not in header:
        return "Any figures are those of the run's last validation, which may have come before its last step."
    if not header.get("metrics"):
        return f"These weights were saved between validations. `costa validate --ckpt_path {file_name}` scores them."
    own = "".join(f" --model.{key} …" for key in header.get("unrecorded", []) if key != "loss")
    return f"The figures are those of these weights. `costa validate --ckpt_path {file_name}{own}` gives them again."


def _terms(header: Header) -> str:
    lines = [
        "The terms of the training data apply to these weights.",
        *(f"- {each}" for each in terms_of(header.get("data", []))),
    ]
    if parents := header.get("parents"):
        lines += ["", "So do those of the weights that they were fine-tuned from, the nearest first."]
        lines += [f"- `{parent['name']}`: {'; '.join(parent['terms']) or 'not recorded'}" for parent in parents]
    return "\n".join(lines)


def model_card(denoiser: OwnDenoiser | None, state: dict[str, Tensor], header: Header, file_name: str) -> str:
    """`denoiser` is None for a user's own network."""
    facts = {
        "Kind": header["kind"],
        "Parameters": f"{sum(each.numel() for each in (denoiser.parameters() if denoiser else state.values())):,}",
        "Training steps": header.get("steps", "unknown"),
        "Training data": ", ".join(header.get("data", [])) or "unknown",
        "Format version": header["format_version"],
    }
    if parents := header.get("parents"):
        facts["Fine-tuned from"] = parents[0]["name"]
    if "recipe" in header:
        facts["Objective"] = header["recipe"]["objective"]
    if "cpu_seconds" in header:
        facts["CPU hours of this run, per process"] = f"{header['cpu_seconds'] / 3600:.2f}"
    if isinstance(denoiser, ContractiveDenoiser):
        facts["κ"] = f"{denoiser.kappa:.4f}"
    facts |= {name: f"{value:.4f}" for name, value in header.get("metrics", {}).items()}
    rows = "".join(f"| {name} | {value} |\n" for name, value in facts.items())
    opening = f'load_denoiser("{file_name}")'
    if denoiser is None:
        opening = f'DenoiserTraining.load_from_checkpoint("{file_name}", denoiser=network).denoiser'
    sections = {"Configuration": "config", "Training": "recipe", "Validation": "validation"}
    return (
        f"---\nlibrary_name: costa\npipeline_tag: image-to-image\n---\n# {Path(file_name).stem}\n\n"
        f"```python\ndenoiser = costa.{opening}\n```\n\n"
        f"| Fact | Value |\n|---|---|\n{rows}\n{_figures(header, file_name)}\n\n## Terms\n{_terms(header)}\n"
    ) + "".join(
        f"\n## {title}\n```yaml\n{yaml.safe_dump(header[key], sort_keys=False)}```\n"
        for title, key in sections.items()
        if header.get(key)
    )


def export(source: str | Path, output: Path, overwrite: bool = False) -> Path:
    """Write the weights to `output`, and return the path of their model card."""
    if output.suffix != ".safetensors":
        raise CostaError(f"the output must end in .safetensors, not be {output.name}")
    header, state, denoiser = read_checked(locate(source))
    card = output.with_suffix(".md")
    if not overwrite:
        refuse_overwrite(output)
        refuse_overwrite(card)
    save_state(state, header, output)
    write_text(card, model_card(denoiser, state, header, output.name))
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
