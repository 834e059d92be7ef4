"""Which true stems each of a separator's outputs is scored against."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError
from msdm_jax.evaluation.spool import Stems
from msdm_jax.inference.engine import REST

Groups = Mapping[str, Sequence[str]]  # each output, with the true stems that it should hold


class Matching(NamedTuple):
    """How a separator's outputs are matched with the true stems."""

    output_of: dict[str, str]  # for each true stem, the output that should hold it
    rows: list[str]  # the outputs, and the true stems that no output holds
    scored: list[str]  # the rows that both the separator and some track have
    notes: list[str]  # on the mixture, and on whatever is not scored by itself

    def merge(self, stems: Stems, start: int, stop: int) -> Float[np.ndarray, "row time"]:
        """Sums a passage of these stems into the rows."""
        merged = np.zeros((len(self.rows), stop - start), np.float32)
        for stem, signal in stems.items():
            name = self.output_of.get(stem, stem)
            if name in self.rows:
                merged[self.rows.index(name)] += signal.read(start, stop)
        return merged


def match(
    separator: str, outputs: Groups, stems: Sequence[str], present: Sequence[str]
) -> Matching:
    """Matches outputs with a mixture's `stems`, of which the tracks have those `present`."""
    absent = [output for output, group in outputs.items() if set(group).isdisjoint(present)]
    # A true "other" holds whatever has no stem of its own in these tracks.
    fold_into_rest = REST in present and REST in outputs
    output_of = {}
    for output, group in outputs.items():
        for stem in group:
            output_of[stem] = REST if fold_into_rest and output in absent else output

    rows = list(dict.fromkeys(output_of.get(stem, stem) for stem in stems))
    scored = [name for name in rows if name in outputs and name not in absent]
    if not scored:
        raise MsdmError(f"{separator}: has none of {', '.join(present)}")

    notes = [f"Each mixture is the sum of: {', '.join(present)}"]
    unestimated = [name for name in rows if name not in outputs]
    if unestimated:
        notes.append(f"Not scored, for want of estimates: {', '.join(unestimated)}")
    if absent:
        treatment = f"Scored as part of {REST}" if fold_into_rest else "Not scored"
        notes.append(f"{treatment}, since no track has them: {', '.join(absent)}")
    return Matching(output_of, rows, scored, notes)
