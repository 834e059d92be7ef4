"""Every count and size in a config has an upper limit, and every shipped config is within them."""

from pathlib import Path

import pytest

from msdm_jax import MsdmError
from msdm_jax.config import TASKS, check, flatten, load_config, override, restore_config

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
