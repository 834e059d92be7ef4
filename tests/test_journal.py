"""Results survive interruption, damage and a move to another folder."""

import os
import shutil

import numpy as np
import pytest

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
