"""A run: its data, two checkpoints to resume from, and the weights that validated best."""

import json
import math
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from msdm_jax import families
from msdm_jax.checkpoints import store
from msdm_jax.checkpoints.checkpoint import WEAK
from msdm_jax.config import dataset_folder, restore_config
from msdm_jax.devices import parallel
from msdm_jax.errors import MsdmError, warn
from msdm_jax.families.weights import Weights, init_weights, network_difference, weight_shapes
from msdm_jax.inference.loading import read_for
from msdm_jax.storage import files, paths
from msdm_jax.training import finetune, identity
from msdm_jax.training.state import TrainState, initial_state
from msdm_jax.training.step import CustomParts


class Workdir:
    """Opening one changes nothing on the disk, and refuses a run that cannot go on."""

    def __init__(self, given: ConfigDict, own: CustomParts) -> None:
        self._given = given.to_dict()  # Checkpoints also record any keys of the user's own.
        self.config = config = restore_config(self._given)
        self.path, self.own = paths.local(config.workdir, "workdir"), own
        if (self.path / store.MANIFEST).exists():
            raise MsdmError(
                f"{self.path}: is a finished or imported checkpoint; to fine-tune it,"
                " pass it as --checkpoint and choose another --workdir"
            )
        self._found = [
            *store.numbered(self.path / "checkpoints"),
            *store.numbered(self.path / "best"),
        ]
        self._saved = store.latest(self.path / "checkpoints", "weights", "state")
        self._origin = self._saved or finetune.origin(config.train.init, config.data.target)
        if self._origin and own.loss is None:  # The user's loss may pick stems by their rows.
            finetune.keep_order(config, self._origin.config)

        recipe = families.recipe(config)
        recipe.check(own_loss=own.loss is not None)
        self.crops, self.held_out = recipe.examples("train"), recipe.examples("validation")
        if not self.crops.songs:
            folder, stems = dataset_folder(config), " or ".join(self.crops.stems)
            raise MsdmError(f"{folder}: no training track has {stems}, with every stem known apart")
        self.identity = identity.identify(config, own, (self.crops, self.held_out))
        if self._saved:
            self._check_same_run(self._saved)
        self._extras = recipe.extras(self.crops)
        self._last = self._saved.path if self._saved else None  # the newest that is whole
        self.least_loss = math.inf  # that of best/
        self._weak: Weights | None = None

    def start(self) -> TrainState:
        """Returns the latest saved state, or else a first one: random, or from `train.init`."""
        config, network = self.config, self.own.network
        if self._saved:
            shapes = weight_shapes(config, network)
            average = read_for(network, self._saved, shapes)
            if WEAK in self._saved.trees and self._saved.step >= _weak_step(self._saved.config):
                self._weak = jax.device_get(self._saved.read(WEAK, shapes))
            like = jax.eval_shape(lambda weights: initial_state(weights, config), shapes)
            if parallel.is_first_host():
                print(f"Resuming {self.path} from its step {self._saved.step}")
            return self._saved.read("state", like._replace(average={}))._replace(average=average)
        if self._origin:
            weights = finetune.carry_over(self._origin, config, network)
        else:
            weights = init_weights(jax.random.key(config.train.seed), config, network)
        # The step donates its state, so no two leaves may share a buffer.
        return jax.jit(lambda w: jax.tree.map(jnp.copy, initial_state(w, config)))(weights)

    def best_weights(self) -> Weights | None:
        try:
            best, network = store.latest(self.path / "best", "weights"), self.own.network
            return read_for(network, best, weight_shapes(self.config, network)) if best else None
        except MsdmError as error:
            warn(f"{error}; the next validation will replace it")
            return None

    def keep_weak(self, step: int, state: TrainState) -> None:
        """Copies the averaged weights at the step that `train.weak_share` names."""
        if self._weak is None and self.config.train.weak_share and step >= _weak_step(self.config):
            self._weak = jax.tree.map(lambda array: parallel.to_host(array).copy(), state.average)

    def save(self, state: TrainState, loss: float | None) -> None:
        """An older checkpoint goes only once its successor is whole."""
        if not parallel.is_first_host():
            return
        step, record = int(state.step), ConfigDict(self._given)
        record.update(self.config)
        plain = json.loads(json.dumps(record.to_dict() | {"identity": self.identity}, default=str))
        record = ConfigDict(plain, allow_dotted_keys=True)
        extras = dict(self._extras)
        if self._weak or self.config.train.weak_share:
            extras[WEAK] = self._weak or state.average  # Until then, guidance changes nothing.

        def write(shelf: str, kept: Path | None, **trees: object) -> Path:
            folder = self.path / shelf / f"{step:08d}"
            files.remove(folder)  # a damaged one, which this run has fallen back from
            checkpoint = store.Checkpoint(folder, record, self.crops.level, step, loss)
            checkpoint.write(weights=state.average, **trees, **extras)
            for old in set(store.numbered(folder.parent)) - {folder, kept}:
                if int(old.name) < step or old in self._found:  # Any other is another run's.
                    old.replace(old.with_name(f".{old.name}.partial"))
            for litter in folder.parent.glob(".*.partial"):
                files.empty(litter)
                files.remove(litter)
            return folder

        if loss is not None and loss < self.least_loss:
            write("best", None)
            self.least_loss = loss
        self._last = write(
            "checkpoints", self._last, state=state._replace(average={}, teacher=None)
        )

    def _check_same_run(self, saved: store.Checkpoint) -> None:
        init, first = self.config.train.init, saved.config.train.init
        known = init and Path(init).resolve().is_relative_to(self.path.resolve())
        if init and not known and not (first and Path(first).resolve() == Path(init).resolve()):
            raise MsdmError(
                f"{self.path}: holds a run that did not start from {init}; choose another"
                " --workdir to fine-tune that, or leave out --checkpoint to resume"
            )
        self.config.train.init = first  # Later checkpoints say where it began.
        there = files.read_json(saved.path / store.MANIFEST)["config"].get("identity")
        if there is None:  # Before release 0.3, only its level tells of a run's data.
            same = math.isclose(saved.level, self.crops.level, rel_tol=1e-3)
            there = {} if same else {"the dataset": None}
        if difference := network_difference(saved.config, self.config) or identity.change(
            identity.settings(saved.config) | there, identity.settings(self.config) | self.identity
        ):
            raise MsdmError(
                f"{self.path}: cannot resume: {difference}. Choose another --workdir, and to"
                f" fine-tune this run there, add --checkpoint={shlex.quote(str(self.path))}"
            )


def _weak_step(config: ConfigDict) -> int:
    return math.ceil(config.train.weak_share * config.train.steps)
