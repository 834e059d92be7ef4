"""Choosing among the copies of the U-Net that a PyTorch file holds.

The authors' class registers its network twice, and a training run may keep a moving average of it
too. Each copy lies under a prefix of the tensors' names, perhaps in a dictionary of its own.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.checkpoints.pytorch import Tensor
from msdm_jax.errors import MsdmError

FIRST_KERNEL = "to_in.module_list.0.block.block1.project.weight"  # [out, stem, tap]

# The words of a copy's name that say what it is. The averaging libraries keep the live weights
# inside their own object, as in `ema.online_model`, so a word of the second kind decides.
_AVERAGED = re.compile(r"(?<![a-z])(ema|swa|avg|averag|shadow)|ema(?![a-z])")
_LIVE = re.compile(r"online|current|(no|non|without)[_-]?ema")
_MOST_DEPTH = 4  # of dictionaries within dictionaries


class Copy(NamedTuple):
    """One copy of the network."""

    place: str  # the dotted path of its dictionary within the file
    state: dict[str, Any]  # that dictionary
    prefix: str  # of its tensors' names there

    @property
    def name(self) -> str:
        """Where it is, such as "state_dict.model.unet"."""
        return (self.place + self.prefix).rstrip(".")

    @property
    def is_live(self) -> bool:
        """Whether its name says that these are the weights that the optimizer moved."""
        return bool(_LIVE.search(self.name.lower()))

    @property
    def is_averaged(self) -> bool:
        """Whether its name says that it is a moving average."""
        return not self.is_live and bool(_AVERAGED.search(self.name.lower()))

    def tensors(self) -> dict[str, Tensor]:
        """Returns its tensors, by their names within the U-Net."""
        return {
            name.removeprefix(self.prefix): value
            for name, value in self.state.items()
            if name.startswith(self.prefix) and isinstance(value, Tensor)
        }

    def first_kernel(self) -> np.ndarray:
        """Reads the tensor that tells one copy from another."""
        return self.state[self.prefix + FIRST_KERNEL].numpy()


def choose(content: Any) -> Copy:
    """Returns the averaged copy if there is one. It refuses a file that leaves the choice open."""
    copies = _find(content)
    if not copies:
        raise MsdmError("not a Lightning checkpoint of audio-diffusion-pytorch 0.0.43's U-Net")
    averaged = [copy for copy in copies if copy.is_averaged]
    unmarked = [copy for copy in copies if not copy.is_live]
    chosen, *others = averaged or unmarked or copies
    for other in others:
        if not np.array_equal(chosen.first_kernel(), other.first_kernel(), equal_nan=True):
            raise MsdmError(
                f"holds different weights under {chosen.name!r} and {other.name!r}; save the one"
                " that you want in a file of its own"
            )
    return chosen


def _find(content: Any) -> list[Copy]:
    """Returns every copy. A dictionary is searched once, however often the file refers to it."""
    copies = []
    seen = set()
    values = [("", content)]
    for _ in range(_MOST_DEPTH):
        inner = []
        for place, state in values:
            if not isinstance(state, dict) or id(state) in seen:
                continue
            seen.add(id(state))
            for name, value in state.items():
                if isinstance(value, Tensor) and name.endswith(FIRST_KERNEL):
                    copies.append(Copy(place, state, name.removesuffix(FIRST_KERNEL)))
                elif isinstance(value, dict):
                    inner.append((f"{place}{name}.", value))
        values = inner
    return copies
