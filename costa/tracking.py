"""Using W&B as its own settings say, without ever being asked to log in."""

import os
import shlex
from pathlib import Path
from typing import Any

from costa.errors import CostaError


def _users_settings() -> Any:
    """What `wandb offline`, `wandb login` and the like have written, under the environment. No service is started."""
    import wandb

    folder = Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb").expanduser()
    settings = wandb.Settings(settings_system=str(folder / "settings"), silent=True)
    try:
        settings.update_from_env_vars(dict(os.environ))  # WANDB_DIR says where the files are
        settings.update_from_system_settings()
        settings.update_from_env_vars(dict(os.environ))
    except (ValueError, wandb.Error) as error:
        raise CostaError(f"W&B refuses one of the WANDB_ variables: {' '.join(str(error).split())[:200]}") from error
    return settings


def _in_netrc(server: str) -> bool:
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    try:
        return bool(read_netrc_auth(host=server))
    except wandb.errors.AuthenticationError:  # a malformed key, which W&B will report
        return True


def has_wandb_key() -> bool:
    """Whether W&B can log in to its server unasked, by a key or an identity token."""
    settings = _users_settings()
    if settings.identity_token_file and not settings.api_key:
        # W&B's login looks for a token in the environment alone.
        os.environ.setdefault("WANDB_IDENTITY_TOKEN_FILE", settings.identity_token_file)
    return bool(settings.api_key or settings.identity_token_file) or _in_netrc(settings.base_url)


def _names(folder: Path) -> tuple[str, str]:
    """runs/variants/v1c is the run v1c in the group variants. One directly in runs/ is a group of its own."""
    folder = folder.resolve()
    alone = folder.parent.name in ("runs", "") or folder.parent == Path.cwd()
    return folder.name, folder.name if alone else folder.parent.name


def wandb_settings(folder: Path | None = None) -> dict[str, Any]:
    """Offline without a key, because the login prompt would hang a batch job. A run is named after its folder."""
    os.environ.setdefault("WANDB_SILENT", "true")
    settings = _users_settings()
    mode = {"run": "online", "dryrun": "offline"}.get(settings.mode, settings.mode)
    if mode not in ("offline", "disabled") and not has_wandb_key():
        mode = "offline"
    chosen = {"project": settings.project or "costa", "mode": mode}
    if folder is not None:
        name, group = _names(folder)
        chosen |= {"name": settings.run_name or name, "group": settings.run_group or group}
    return chosen


def close_run(run: Any, resumed: bool = False) -> str:
    """Finish a W&B run, and say where it is."""
    if run.disabled:
        where = "disabled"
    elif run.offline:
        # A resumed run has a folder for each part, and W&B joins those that are synced together.
        own = Path(run.dir).parent
        parts = sorted(own.parent.glob(f"offline-run-*-{run.id}")) if resumed else [own]
        where = f"offline; upload it with `{shlex.join(['wandb', 'sync', *map(str, parts)])}`"
    else:
        where = run.url
    run.finish()
    return f"W&B run: {where}"
