"""A run's folder: the latest checkpoint to resume from, and the weights that validated best."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from msdm_jax import bundled, files, parallel
from msdm_jax.checkpoints import store
from msdm_jax.config import model_stems
from msdm_jax.errors import MsdmError
from msdm_jax.inference.loading import read_for
from msdm_jax.networks.build import Own, init_weights, network_difference, weight_shapes
from msdm_jax.songs.music.timbres import Palette
from msdm_jax.training.state import TrainState, initial_state


@dataclasses.dataclass(frozen=True)
class Workdir:
    path: Path
    config: ConfigDict
    palette: Palette | None = None  # goes into every checkpoint
    network: Own = None

    def start(self) -> TrainState:
        """The latest saved state, or else a first one: random, or from `train.init`."""
        config = self.config
        if saved := store.numbered(self.path / "checkpoints"):
            return self._resume(store.open_checkpoint(saved[-1]))
        if (self.path / store.MANIFEST).exists():
            raise MsdmError(
                f"{self.path}: is a finished or imported checkpoint; to fine-tune it,"
                " pass it as --checkpoint and choose another --workdir"
            )
        if config.train.init:
            found = store.find(bundled.locate(Path(config.train.init)))
            source = next(
                (c for c in found if c.config.data.target == config.data.target), found[0]
            )
            if self.network is None and (difference := network_difference(source.config, config)):
                raise MsdmError(f"{source.folder}: cannot fine-tune from it: {difference}")
            weights = read_for(self.network, source, weight_shapes(config, self.network))
        else:
            weights = init_weights(jax.random.key(config.train.seed), config, self.network)
        # The step donates its state, so no two leaves may share a buffer.
        return jax.jit(lambda w: jax.tree.map(jnp.copy, initial_state(w, config)))(weights)

    def save(self, state: TrainState, level: float, validation_loss: float | None) -> None:
        """An older checkpoint goes only once its successor is whole."""
        if not parallel.is_first_host():
            return
        step = int(state.step)

        def write(shelf: Path, **trees: object) -> None:
            folder = shelf / f"{step:08d}"
            if self.palette is not None:
                trees["palette"] = {"timbres": self.palette}
            if not folder.exists():
                store.Checkpoint(folder, self.config, level, step, validation_loss).write(**trees)
            # A later checkpoint is another run's, on a disk without locks. It stays.
            for old in [c for c in store.numbered(shelf) if int(c.name) < step]:
                old.replace(old.with_name(f".{old.name}.partial"))
            for litter in shelf.glob(".*.partial"):
                files.empty(litter)
                files.remove(litter)

        if validation_loss is not None:
            rivals = [
                store.open_checkpoint(c).validation_loss for c in store.numbered(self.path / "best")
            ]
            if all(rival is None or validation_loss < rival for rival in rivals):
                write(self.path / "best", weights=state.average)
        write(self.path / "checkpoints", weights=state.average, state=state._replace(average={}))

    def _began_with(self, init: str, saved: store.Checkpoint) -> bool:
        """Whether this is the command that began the run, or names the run itself."""
        first, path = saved.config.train.init, Path(init).resolve()
        return path.is_relative_to(self.path.resolve()) or (
            bool(first) and Path(first).resolve() == path
        )

    def _resume(self, saved: store.Checkpoint) -> TrainState:
        def identity(config: ConfigDict) -> dict[str, object]:
            return {
                "data.stems": model_stems(config),
                "data.sample_rate": config.data.sample_rate,
                "optimizer.name": config.optimizer.name,
            }

        if (init := self.config.train.init) and not self._began_with(init, saved):
            raise MsdmError(
                f"{self.path}: holds a run that did not start from {init}; choose another"
                " --workdir to fine-tune that, or leave out --checkpoint to resume"
            )
        there, here = identity(saved.config), identity(self.config)
        changes = [
            f"{k} is {there[k]} there, but {here[k]} here" for k in here if here[k] != there[k]
        ]
        for difference in filter(None, [network_difference(saved.config, self.config), *changes]):
            raise MsdmError(f"{self.path}: cannot resume: {difference}; choose another --workdir")
        shapes = weight_shapes(self.config, self.network)
        average = read_for(self.network, saved, shapes)
        like = jax.eval_shape(lambda weights: initial_state(weights, self.config), shapes)
        state = saved.read("state", like._replace(average={}))._replace(average=average)
        if parallel.is_first_host():
            unused = f", not afresh from {init}" if init else ""
            print(f"Resuming {self.path} from its step {saved.step}{unused}")
        self.config.train.init = saved.config.train.init  # Later checkpoints say where it began.
        return state
