"""Configs: every number has limits, stored ones open with the defaults, and keys can be added."""

from pathlib import Path

import pytest

from msdm_jax import MsdmError
from msdm_jax.config import TASKS, check, flatten, load_config, override, restore_config
from msdm_jax.defaults import RANGES, default_config

NUMBERS = [
    key
    for key, value in flatten(load_config("msdm").to_dict())
    if type(value[0] if isinstance(value, tuple) and value else value) in (int, float)
    and not key.startswith(TASKS)  # A `Sampler` checks its own.
]


@pytest.mark.parametrize("key", NUMBERS)
def test_a_huge_number_is_refused_by_name(key):
    with pytest.raises(MsdmError, match=f"^{key}: must be"):
        override(load_config("msdm"), {key: str(10**10)})


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("configs/*.py")))
def test_shipped_configs_are_within_the_limits(path):
    config = load_config(str(path))
    check(config)
    assert config.workdir.startswith("runs/")


def test_a_stored_config_may_hold_deleted_keys_and_lack_new_ones():
    stored = {
        "data": {"length": 64, "gone": -1},
        "network": {"wave": {"gone": 1}},
        "gone": {"a": 1},
    }
    wanted = override(load_config("msdm"), {"data.length": "64"})
    assert restore_config(stored).to_dict() == wanted.to_dict()


def test_the_papers_config_is_the_defaults():
    assert load_config("msdm").to_dict() == default_config().to_dict()


def test_every_range_belongs_to_a_key():
    assert set(RANGES) <= set(NUMBERS)


@pytest.fixture
def edit_msdm(tmp_path, monkeypatch):
    """Returns a function that adds a statement to a copy of configs/msdm.py, which is then used."""
    text = (Path(__file__).parents[1] / "configs/msdm.py").read_text()
    monkeypatch.setattr("msdm_jax.config._CONFIGS", tmp_path)

    def edit(statement):
        edited = text.replace("    return config", f"    {statement}\n    return config")
        (tmp_path / "msdm.py").write_text(edited)

    return edit


def test_editing_the_papers_config_does_not_change_how_a_stored_one_opens(edit_msdm):
    stored = {"data": {"length": 64}}
    before = restore_config(stored).to_dict()
    edit_msdm("config.network.wave.scale_skips = False")
    assert not load_config("msdm").network.wave.scale_skips
    assert restore_config(stored).to_dict() == before


def test_a_number_can_be_added_to_the_papers_config(edit_msdm):
    edit_msdm("config.inference.overlap = 0.25")
    assert override(load_config("msdm"), {"inference.overlap": "0.1"}).inference.overlap == 0.1


@pytest.mark.parametrize("key", ["inference.overlap", "network.dropout", "train.patience"])
def test_a_number_can_be_added_to_the_defaults_with_no_range(monkeypatch, key):
    section, name = key.split(".")

    def with_the_key():
        config = default_config()
        config[section][name] = 0.0
        return config

    monkeypatch.setattr("msdm_jax.config.default_config", with_the_key)
    config = restore_config({})
    check(config)
    override(config, {key: "0.1"})
    assert restore_config(config.to_dict())[section][name] == 0.1
