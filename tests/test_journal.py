"""Results survive interruption, damage and a move to another folder."""

import os
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import msdm_jax
from msdm_jax.evaluation.journal import Journal, digest


def test_any_cut_or_flipped_entry_is_computed_again(tmp_path):
    journal, result = Journal(tmp_path), {"a": np.arange(5.0), "b": np.array(True)}
    journal.run({"job": 0}, lambda _: [("job", result)])
    (entry,) = tmp_path.glob("*.npz")
    whole = entry.read_bytes()
    np.testing.assert_equal(journal.run({"job": 0}, None), {"job": result})
    for place in range(len(whole)):
        flipped = whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :]
        for damaged in (whole[:place], flipped):
            entry.write_bytes(damaged)
            assert not journal.read(entry.stem)
    assert journal.run({"job": 0}, lambda _: [("job", {"a": 1})]) == {"job": {"a": 1}}


def test_a_key_follows_contents_and_roles_and_not_places_or_times(tmp_path):
    (tmp_path / "copy").mkdir()
    (first := tmp_path / "0.wav").write_text("one")
    second = shutil.copy(first, tmp_path / "copy" / first.name)
    os.utime(second, (0, 0))
    assert digest({"bass": [first]}) == digest({"bass": [second]}) != digest({"drums": [first]})
    second.write_text("two")
    assert digest(first) != digest(second)
    assert digest(np.zeros(5000)) != digest(np.eye(1, 5000, 2500)[0])


def test_only_unfinished_jobs_are_repeated_and_they_come_together(tmp_path):
    journal, jobs, asked = Journal(tmp_path), {n: f"job {n}" for n in range(5)}, []

    def squares(numbers):
        asked.append(numbers)
        for n in numbers:
            if (n, len(asked)) == (2, 1):
                raise KeyboardInterrupt
            if (n, len(asked)) != (3, 2):
                yield n, {"square": n * n}

    with pytest.raises(KeyboardInterrupt):
        journal.run(jobs, squares)
    assert list(journal.run(jobs, squares)) == [0, 1, 2, 4]
    assert journal.run(jobs, squares) == {n: {"square": n * n} for n in jobs}
    assert asked == [[0, 1, 2, 3, 4], [2, 3, 4], [3]]


@pytest.mark.usefixtures("quick_compiles")
def test_a_prior_behind_a_callback_is_known_by_its_answers(tmp_path):
    rng = np.random.default_rng(0)
    songs = [{"a": rng.normal(0, 0.1, 256), "b": rng.normal(0, 0.01, 256)} for _ in range(2)]
    variances = np.zeros((2, 1), np.float32)

    def on_host(x, sigma):
        return np.asarray(x) * variances / (variances + np.asarray(sigma) ** 2)

    def prior(x, sigma):
        return jax.pure_callback(on_host, x, x, sigma, vmap_method="sequential")

    def score(*deviations):
        variances[:, 0] = np.square(deviations)
        quick = dict(count=2, trials=1, draws=2, budget=10, length=256, journal=tmp_path)
        return msdm_jax.compare(prior, ["ddnm"], songs, **quick)[0]["si_sdri"]

    right = score(0.1, 0.01)
    entries = sorted(tmp_path.rglob("*"))
    assert score(0.1, 0.01) == right
    assert sorted(tmp_path.rglob("*")) == entries
    assert score(0.01, 0.1) != right


def test_a_result_outlives_a_comment_but_not_an_edit_to_the_code(tmp_path):
    package = Path(msdm_jax.__file__).parent
    for name in ("evaluation/journal.py", "evaluation/sisdr.py", "inference/engine.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(package / name, tmp_path / name)

    def result(value):
        """Runs a job in the copy. It gives this value, unless an earlier one is still good."""
        journal = runpy.run_path(tmp_path / "evaluation/journal.py")["Journal"](tmp_path / "kept")
        return journal.run({"job": 0}, lambda _: [("job", {"a": value})])["job"]["a"]

    assert result(1) == 1
    scoring = tmp_path / "evaluation/sisdr.py"
    scoring.write_text("# A comment.\n\n" + scoring.read_text().replace('"""Returns', '"""Gives'))
    assert result(2) == 1
    engine = tmp_path / "inference/engine.py"
    engine.write_text(engine.read_text() + "GAIN = 2\n")
    assert result(3) == 3
