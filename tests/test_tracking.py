"""W&B's settings are only read here: no run starts, and no server is called."""

import os

import pytest

from costa.errors import CostaError
from costa.tracking import wandb_settings

KEY = "machine api.wandb.ai login user password not-a-key"
OWN_SERVER = "base_url = http://127.0.0.1:1"


@pytest.fixture(autouse=True)
def new_user(no_accounts, monkeypatch, tmp_path):
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("WANDB", "NETRC"))}
    monkeypatch.setattr(os, "environ", kept | {"HOME": str(tmp_path), "WANDB_ERROR_REPORTING": "false"})
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("file", ["wandb/settings", ".config/wandb/settings"])
@pytest.mark.parametrize(
    ("setting", "logins", "mode"),
    [
        ("", "", "offline"),
        ("", KEY, "online"),
        ("mode = offline", KEY, "offline"),
        ("mode = disabled", KEY, "disabled"),
        ("mode = online", "", "offline"),
        (OWN_SERVER, KEY, "offline"),
        (OWN_SERVER, "machine 127.0.0.1:1 login user password not-a-key", "online"),
        ("api_key = not-a-key", "", "online"),
        ("identity_token_file = token.jwt", "", "online"),
    ],
)
def test_wandbs_own_settings_decide_the_mode(tmp_path, file, setting, logins, mode):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"[default]\nproject = theirs\n{setting}\n")
    (tmp_path / ".netrc").write_text(logins)
    assert wandb_settings() == {"project": "theirs", "mode": mode}


def test_the_environment_comes_before_the_files(tmp_path):
    (tmp_path / "wandb").mkdir()
    (tmp_path / "wandb/settings").write_text("[default]\nmode = disabled\n")
    os.environ.update(WANDB_MODE="online", WANDB_IDENTITY_TOKEN_FILE="token.jwt")
    assert wandb_settings() == {"project": "costa", "mode": "online"}
    os.environ["WANDB_MODE"] = "ofline"
    with pytest.raises(CostaError, match="mode"):
        wandb_settings()


@pytest.mark.parametrize(("folder", "group"), [("runs/variants/v1c", "variants"), ("runs/v1c", "v1c")])
def test_a_run_is_named_and_grouped_by_its_folder_unless_the_user_says(tmp_path, monkeypatch, folder, group):
    assert wandb_settings(tmp_path / folder).items() >= {"name": "v1c", "group": group}.items()
    monkeypatch.setenv("WANDB_NAME", "mine")
    monkeypatch.setenv("WANDB_RUN_GROUP", "ours")
    assert wandb_settings(tmp_path / folder).items() >= {"name": "mine", "group": "ours"}.items()
