"""A run: its data, two checkpoints to resume from, and the weights that validated best."""

import json
import math
import shlex
from pathlib import Path

import jax
import jax.numpy as jnp
from jaxtyping import PyTree
from ml_collections import ConfigDict

from msdm_jax.checkpoints import store
from msdm_jax.checkpoints.checkpoint import WEAK
from msdm_jax.config import check, dataset_folder, restore_config
from msdm_jax.devices import parallel
from msdm_jax.errors import MsdmError, warn
from msdm_jax.families import family_of
from msdm_jax.families.weights import Weights, init_weights, network_difference, weight_shapes
from msdm_jax.inference.loading import read_for
from msdm_jax.storage import files, paths
from msdm_jax.training import changes, data, finetune, identity
from msdm_jax.training.state import TrainState, initial_state, master_weights
from msdm_jax.training.step import CustomParts


class Workdir:
    """A run's folder. Opening one changes nothing on the disk, and refuses a run that cannot go on.

    Attributes:
        config: The run's config, without any keys of the user's own.
        custom: The parts that the user supplied.
        crops: The training examples.
        held_out: The validation examples, of which there may be none.
        level: The RMS of a typical mixture in those examples.
        identity: The fingerprints that must match for a later run to resume this one.
        best_loss: The validation loss of the weights in best/.
    """

    def __init__(self, given: ConfigDict, custom: CustomParts) -> None:
        self._given = given.to_dict()  # Checkpoints also record any keys of the user's own.
        config = restore_config(self._given)
        self.config = config
        self.custom = custom
        self.path = paths.local(config.workdir, "workdir")
        if (self.path / store.MANIFEST).exists():
            raise MsdmError(
                f"{self.path}: is a finished or imported checkpoint; to fine-tune it,"
                " pass it as --checkpoint and choose another --workdir"
            )
        self._found_at_start = [
            *store.numbered(self.path / "checkpoints"),
            *store.numbered(self.path / "best"),
        ]
        self._saved = store.latest(self.path / "checkpoints", "weights", "state")
        self._origin = self._saved or finetune.find_checkpoint(
            config.train.init, config.data.target
        )
        if self._origin and custom.loss is None:  # The user's loss may pick stems by their rows.
            finetune.keep_order(config, self._origin.config)

        recipe = family_of(config).recipe()
        recipe.check(custom_loss=custom.loss is not None)
        self.crops = recipe.examples("train")
        self.held_out = recipe.examples("validation")
        if not self.crops.songs:
            raise MsdmError(
                f"{dataset_folder(config)}: no training track has {' or '.join(self.crops.stems)},"
                " with every stem known apart"
            )
        config.network.condition_size = data.condition_size(self.crops)
        check(config)
        self.identity = identity.identify(config, custom, (self.crops, self.held_out))
        if self._saved:
            self._check_same_init(self._saved)
            config.train.init = self._saved.config.train.init  # Checkpoints say where it began.
            self._check_same_run(self._saved)
            self._check_not_finished(self._saved)
        elif self._origin:
            data.check_fine_tuning(self.crops, self._origin)
        short_tracks = data.check_lengths(self.crops)
        if short_tracks:
            _say(f"Training leaves out the tracks shorter than data.length: {short_tracks} in all")
        self.level = self._choose_level()
        self._amplify_examples()

        self.best_loss = math.inf
        self._extras = recipe.extras(self.crops)
        self._newest_complete = self._saved.path if self._saved else None
        self._weak: Weights | None = None  # the early weights that autoguidance uses

    def start(self) -> TrainState:
        """Returns the latest saved state, or else a first one: random, or from `train.init`."""
        if self._saved:
            return self._resume(self._saved)
        config = self.config
        if self._origin:
            weights = finetune.carry_over(self._origin, config, self.custom.network)
        else:
            weights = init_weights(jax.random.key(config.train.seed), config, self.custom.network)
        # The step donates its state, so no two leaves may share a buffer.
        return jax.jit(lambda w: jax.tree.map(jnp.copy, initial_state(w, config)))(weights)

    def best_weights(self) -> Weights | None:
        """Returns the weights in best/, or None if there are none that can be read."""
        network = self.custom.network
        try:
            best = store.latest(self.path / "best", "weights")
            return read_for(network, best, self._master_shapes()) if best else None
        except MsdmError as error:
            warn(f"{error}; the next validation will replace it")
            return None

    def keep_weak(self, step: int, state: TrainState) -> None:
        """Copies the averaged weights at the step that `train.weak_share` names."""
        if self._weak is None and self.config.train.weak_share and step >= _weak_step(self.config):
            self._weak = jax.tree.map(lambda array: parallel.to_host(array).copy(), state.average)

    def save(self, state: TrainState, loss: float | None) -> None:
        """Writes a checkpoint to resume from, and best/ too if this validation loss is lowest."""
        if not parallel.is_first_host():
            return
        step = int(state.step)
        extras = dict(self._extras)
        if self._weak or self.config.train.weak_share:
            extras[WEAK] = self._weak or state.average  # Until then, guidance changes nothing.

        if loss is not None and loss < self.best_loss:
            folder = self._write("best", step, loss, weights=state.average, **extras)
            self._remove_older(folder, keep=None)
            self.best_loss = loss
        rest = state._replace(average={}, teacher=None)
        folder = self._write("checkpoints", step, loss, weights=state.average, state=rest, **extras)
        self._remove_older(folder, keep=self._newest_complete)
        self._newest_complete = folder

    def _choose_level(self) -> float:
        """A resumed run keeps the level that it began with, unless `data.level` has changed."""
        if self._saved and self._saved.config.data.level == self.config.data.level:
            return self._saved.level
        return data.training_level(self.crops, self._origin)

    def _amplify_examples(self) -> None:
        """Brings the training examples to `level`, and gives the held-out ones the same gain."""
        gain = self.level / self.crops.level
        if math.isclose(gain, 1):
            return
        decibels = 20 * math.log10(gain)
        _say(f"Training changes the data's level by {decibels:+.0f} dB, to suit the network")
        self.crops.amplify(gain)
        self.held_out.amplify(gain)

    def _master_shapes(self) -> Weights:
        return jax.eval_shape(master_weights, weight_shapes(self.config, self.custom.network))

    def _resume(self, saved: store.Checkpoint) -> TrainState:
        shapes = self._master_shapes()
        average = read_for(self.custom.network, saved, shapes)
        if WEAK in saved.trees and saved.step >= _weak_step(saved.config):
            self._weak = jax.device_get(saved.read(WEAK, shapes))
        like = jax.eval_shape(lambda weights: initial_state(weights, self.config), shapes)
        _say(f"Resuming {self.path} from its step {saved.step}")
        jump = changes.rate_jump(saved.config, self.config, saved.step)
        for change in filter(None, [*self._changed_settings(saved).values(), jump]):
            _say(f"  {change}")
        state = saved.read("state", like._replace(average={}))
        return state._replace(average=average)

    def _write(self, subfolder: str, step: int, loss: float | None, **trees: PyTree) -> Path:
        """Writes one checkpoint, and returns its folder."""
        folder = self.path / subfolder / f"{step:08d}"
        files.remove(folder)  # Any that is there is damaged, and this run has fallen back from it.
        store.Checkpoint(folder, self._stored_config(), self.level, step, loss).write(**trees)
        return folder

    def _stored_config(self) -> ConfigDict:
        """Returns the config with the user's own keys and the identity, as JSON can hold it."""
        config = ConfigDict(self._given)
        config.update(self.config)
        text = json.dumps(config.to_dict() | {"identity": self.identity}, default=str)
        return ConfigDict(json.loads(text), allow_dotted_keys=True)

    def _remove_older(self, newest: Path, keep: Path | None) -> None:
        """Removes the checkpoints beside `newest`, which must be complete, except for `keep`."""
        for old in set(store.numbered(newest.parent)) - {newest, keep}:
            # A later one that has appeared since the start belongs to another run.
            if int(old.name) < int(newest.name) or old in self._found_at_start:
                old.replace(old.with_name(f".{old.name}.partial"))
        for partial in newest.parent.glob(".*.partial"):
            files.empty(partial)
            files.remove(partial)

    def _check_same_init(self, saved: store.Checkpoint) -> None:
        """Refuses a `train.init` that is neither part of this run nor where it began."""
        init = self.config.train.init
        if not init or Path(init).resolve().is_relative_to(self.path.resolve()):
            return
        stored_init = saved.config.train.init
        if not stored_init or Path(stored_init).resolve() != Path(init).resolve():
            raise MsdmError(
                f"{self.path}: holds a run that did not start from {init}; choose another"
                " --workdir to fine-tune that, or leave out --checkpoint to resume"
            )

    def _check_same_run(self, saved: store.Checkpoint) -> None:
        """Refuses to resume with another network, loss, optimizer, teacher or dataset."""
        stored = files.read_json(saved.path / store.MANIFEST)["config"].get("identity")
        if stored is None:  # Before release 0.3, only its level tells of a run's data.
            same_level = math.isclose(saved.level, self.crops.level, rel_tol=1e-3)
            stored = {} if same_level else {"the dataset": None}
        stored = identity.settings(saved.config) | stored
        current = identity.settings(self.config) | self.identity
        difference = network_difference(saved.config, self.config)
        if not difference:
            difference = identity.change(stored, current)
        if difference:
            raise MsdmError(
                f"{self.path}: cannot resume: {difference}. Choose another --workdir, and to"
                f" fine-tune this run there, add --checkpoint={shlex.quote(str(self.path))}"
            )

    def _changed_settings(self, saved: store.Checkpoint) -> dict[str, str]:
        current = restore_config(self._stored_config().to_dict())  # as it would be read back
        return changes.changed_settings(saved.config, current)

    def _check_not_finished(self, saved: store.Checkpoint) -> None:
        """Refuses new settings for a run that has no step left to take with them."""
        if saved.step < self.config.train.steps:
            return
        changed = self._changed_settings(saved)
        unheeded = [change for key, change in changed.items() if changes.shapes_weights(key)]
        if unheeded:
            raise MsdmError(
                f"{self.path}: has already reached step {saved.step}, so nothing would be trained,"
                f" though {'; '.join(unheeded)}. Choose another --workdir for a new run, or raise"
                " train.steps to go on with this one"
            )


def _say(line: str) -> None:
    if parallel.is_first_host():
        print(line, flush=True)


def _weak_step(config: ConfigDict) -> int:
    return math.ceil(config.train.weak_share * config.train.steps)
