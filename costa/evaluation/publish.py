"""Results in W&B."""

from pathlib import Path
from typing import Any

from costa.tracking import close_run, wandb_settings


def publish(job: str, config: dict[str, Any], rows: list[dict[str, Any]], figures: list[Path], out: Path) -> str:
    """Returns where the run is."""
    import wandb

    run = wandb.init(dir=out, job_type=job, config=config, **wandb_settings(out))
    table = wandb.Table(columns=list(rows[0]), data=[list(row.values()) for row in rows])
    run.log({"table": table} | {f"{path.parent.name}/{path.stem}": wandb.Image(str(path)) for path in figures})
    return close_run(run)
