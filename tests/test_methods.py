"""The published samplers, against Azula, closed forms, and their papers' algorithms in NumPy."""

import dataclasses
import re
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, ROOT, gaussian_denoiser

from msdm_jax import GaussianMixture, MsdmError, Observation, Sampler, sample, trajectory
from msdm_jax.config import load_config
from msdm_jax.diffusion import kit, methods, presets
from msdm_jax.diffusion.kit import Guided, Level
from msdm_jax.diffusion.methods import dps, mmps

pytestmark = pytest.mark.usefixtures("quick_compiles")

KEY = jax.random.key(0)
AZULA = dict(np.load(FIXTURES / "azula.npz"))
X = AZULA["x"].reshape(3, 8)
Y = AZULA["y"]
SIGMA, NEXT = AZULA["sigmas"]
SEEN = Observation.of_mixture(Y, 3)
KEPT = (NEXT / SIGMA) ** 2


def prior(x, sigma, xp=jnp):
    """The one in make_azula_fixture.py."""
    return 0.3 * xp.tanh((x + 0.3 * xp.roll(x, 1, 0) + 0.2 * xp.roll(x, 1, 1)) / (0.5 + sigma))


def project(x):
    return x + (Y - x.sum(axis=0)) / 3


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("dps", f"zeta={0.2 / np.sqrt(8) / (1 - KEPT)}"),
        ("dps", f"published,step_size={0.2 * np.sqrt(3) / (1 + SIGMA**2)}"),
        ("pigdm", "published"),
    ],
)
def test_a_guided_step_matches_azulas(name, settings):
    sampler = Sampler.preset(f"{name}:{settings}")
    move = sampler.step(KEY, Guided(prior, SEEN, sampler.posterior), X, 1.0, Level(SIGMA, NEXT))
    noise = NEXT * np.sqrt(1 - KEPT) * jax.random.normal(KEY, X.shape)
    np.testing.assert_allclose((move.x - noise).ravel(), AZULA[name], atol=1e-5)


def test_dps_ends_with_a_move_of_the_usual_length():
    """This prior passes gradients on unchanged, so every move has one length."""
    sampler = Sampler.preset("dps:zeta=0.1,steps=21,sigma_max=1,sigma_min=0.01")
    path = trajectory(KEY, lambda x, sigma: x, SEEN, sampler)
    lengths = np.sqrt(np.mean((path.denoised - path.x) ** 2, axis=(1, 2)))
    np.testing.assert_allclose(lengths, 0.1 * (1 - 0.01**0.1), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "posterior"),
    [
        *((f"mmps{n}", mmps.MMPS(np.sqrt(0.003 / 3), n)) for n in (1, 2, 3)),
        ("diffpir", Sampler.preset(f"diffpir:tolerance={np.sqrt(10 * 0.003 / 3)}").posterior),
    ],
)
def test_a_guided_denoiser_matches_azulas(name, posterior):
    np.testing.assert_allclose(posterior(prior, SEEN, X, SIGMA).ravel(), AZULA[name], atol=1e-5)


@pytest.mark.parametrize(
    ("preset", "covariance"),
    [
        ("pigdm:scale=0.1", 0.01 * np.eye(3)),
        ("mmps:tolerance=0", np.array([[1, 0.5, 0], [0.5, 4, -1], [0, -1, 2]]) / 100),
    ],
)
@pytest.mark.parametrize("task", ["separate", "accompany"])
def test_methods_that_are_exact_for_a_gaussian_recover_its_posterior(preset, covariance, task):
    truth = np.repeat([[0.2], [-0.1], [0.3]], 8000, axis=1)
    rows = np.ones((1, 3))
    seen = Observation.of_mixture(truth.sum(axis=0), 3)
    if task == "accompany":
        rows = np.eye(3)[:1]
        seen = Observation.of_stems(truth, [True, False, False])
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T)
    sampler = Sampler.preset(f"{preset},steps=60,step=dpmpp_2m_sde,sigma_max=5", task)
    x = sample(KEY, gaussian_denoiser(covariance.astype("f")), seen, sampler)
    np.testing.assert_allclose(x.mean(axis=1), gain @ rows @ truth[:, 0], atol=0.008)
    np.testing.assert_allclose(np.cov(x), covariance - gain @ rows @ covariance, atol=0.002)


def path(sampler):
    """The loop's first x; then each level, the next one, and the key that its step gets."""
    key, first = jax.random.split(jax.random.fold_in(KEY, 0))
    sigmas = sampler.sigmas().astype(float)
    levels = []
    for pair in zip(sigmas[:-1], sigmas[1:], strict=True):  # noqa: RUF007
        key, _, passes = jax.random.split(key, 3)
        for done in range(sampler.corrections + 1):
            levels.append((*pair, jax.random.split(jax.random.fold_in(passes, done), 3)[2]))
    return sigmas[0] * normal(first), levels


START = jax.random.fold_in(jax.random.split(jax.random.fold_in(KEY, 0))[1], 1)  # a stepper's key


def normal(key):
    return np.asarray(jax.random.normal(key, X.shape), float)


def ddnm(x, levels):
    for sigma, after, key in levels:
        clean = prior(x, sigma, np)
        noise = np.sqrt(1 - 0.85**2) * (x - clean) / sigma + 0.85 * normal(key)
        x = project(clean) + after * noise
    return x


def ddnm_with_time_travel(x, levels):
    """Eight levels, in stretches of three that are taken twice. Level 0 is the lowest."""
    sigmas = [sigma for sigma, _, _ in levels[::-1]]
    keys = iter(key for _, _, key in path(Sampler(steps=14, corrections=0))[1])
    at = 7
    jumps = {0, 3}
    while at >= 0:
        key = next(keys)
        if at - 1 in jumps:
            jumps.remove(at - 1)
            x = prior(x, sigmas[at], np) + sigmas[at + 2] * normal(key)
            at = at + 2
        else:
            x = ddnm(x, [(sigmas[at], sigmas[at - 1] if at else 0, key)])
            at = at - 1
    return x


def diffpir(x, levels):
    for sigma, after, key in levels:
        rho = 3 * 0.05**2 / sigma**2
        rows = np.ones((1, 3))
        clean = np.linalg.solve(rows.T @ rows + rho * np.eye(3), Y + rho * prior(x, sigma, np))
        x = clean + after * (np.sqrt(0.6) * (x - clean) / sigma + np.sqrt(0.4) * normal(key))
    return x


def near(key, mean, radius):
    return project(mean + radius * normal(jax.random.split(key)[0]))


def langevin(key, mean, radius):
    """Five steps of 1e-5, with a tau of 0.005 on the mixture."""
    x = mean
    for each in jax.random.split(jax.random.split(key)[1], 5):
        score = (mean - x) / radius**2 + (Y - x.sum(axis=0)) / (3 * 0.0025**2)
        x = x + 1e-5 * score + np.sqrt(2e-5) * normal(each)
    return x


def daps(x, levels, near=near):
    for sigma, after, key in levels:
        middle = ((sigma ** (1 / 7) + 0.01 ** (1 / 7)) / 2) ** 7
        for high, low in ((sigma, middle), (middle, 0.01), (0.01, 0)):
            x = x + (low - high) * (x - prior(x, high, np)) / high
        near_key, noise_key = jax.random.split(key)
        x = near(near_key, x, sigma) + after * normal(noise_key)
    return x


def bridge(key, sigma, x_high, high, x_low, low):
    """By multiplying the two Gaussians, the one from below and the one from above."""
    below = 1 / (sigma**2 - low**2)
    above = 1 / (high**2 - sigma**2)
    return (below * x_low + above * x_high) / (below + above) + normal(key) / (below + above) ** 0.5


def two_ancestral_steps(key, x, sigma):
    x = bridge(jax.random.fold_in(key, 0), sigma / 4, x, sigma, prior(x, sigma, np), 0)
    return prior(x, sigma / 4, np)


def pnp_dm(x, levels):
    rhos = [sigma for sigma, _, _ in levels] + 2 * [levels[-1][0]]
    x = 0 * x
    z_key = START
    for rho, (_, _, key) in zip(rhos, path(Sampler(steps=10, corrections=0))[1], strict=True):
        z = near(z_key, x, rho)
        key, z_key = jax.random.split(key)
        x = two_ancestral_steps(key, z, rho)
    return x


def mgdm(x, levels):
    slope = jax.jit(jax.grad(lambda x, s: jnp.sum((Y - prior(x, s).sum(0)) ** 2) / (2 * 3 * 0.01)))
    clean = prior(x, levels[0][0], np)
    above = (0, 1e4)
    for count, (t, after, key) in enumerate(levels[:-1]):
        s_key, sweeps_key, next_key = jax.random.split(key, 3)
        roots = 0.001 ** (1 / 7), after ** (1 / 7)
        s = after if count >= 5 else np.interp(jax.random.uniform(s_key), (0, 1), roots) ** 7
        for key in jax.random.split(sweeps_key, 2):
            fit_key, clean_key, back_key = jax.random.split(key, 3)
            centre = clean + (s / t) ** 2 * (x - clean)
            width = s * np.sqrt(1 - (s / t) ** 2)
            fit = np.array([centre, 0 * centre + np.log(width)])
            first = 0
            second = 0
            last, *keys = jax.random.split(fit_key, 1 + (3 if count >= 4 else 2))
            for n, key in enumerate(keys, 1):
                spread = np.exp(fit[1]) * normal(key)
                pull = slope(fit[0] + spread, s) + (fit[0] + spread - centre) / width**2
                gradient = np.array([pull, pull * spread - 1])
                first = 0.9 * first + 0.1 * gradient
                second = 0.999 * second + 0.001 * gradient**2
                move = 0.01 * first / (1 - 0.9**n) / np.sqrt(second / (1 - 0.999**n))
                fit -= [move[0] * np.sqrt(1 + s**2), move[1]]
            x_s = fit[0] + np.exp(fit[1]) * normal(last)
            clean = two_ancestral_steps(clean_key, x_s, s)
            x = bridge(back_key, t, *above, x_s, s)
        x, above = bridge(next_key, after, x, t, clean, 0), (x, t)
    return clean


def red_diff(x, levels):
    mu = project(0 * x)
    first = 0
    second = 0
    noise = x / levels[0][0]
    for count, (sigma, _, key) in enumerate(levels, 1):
        predicted = (mu + sigma * noise - prior(mu + sigma * noise, sigma, np)) / sigma
        gradient = (mu.sum(axis=0) - Y) / 3 + 0.25 * sigma * (predicted - noise)
        first = 0.9 * first + 0.1 * gradient
        second = 0.99 * second + 0.01 * gradient**2
        mu = mu - 0.02 * first / (1 - 0.9**count) / np.sqrt(second / (1 - 0.99**count))
        noise = normal(key)
    return mu


def projdiff(x, levels, restricted=False):
    top = levels[0][0]
    momentum = None
    clean = prior(normal(START), top, np)
    encoding = x / top
    for sigma, after, key in levels:
        if momentum is not None:
            fixed = after if restricted else 0
            x = clean + fixed * encoding + np.sqrt(sigma**2 - fixed**2) * normal(key)
        pull = prior(x, sigma, np) - clean
        momentum = pull if momentum is None else 0.3 * momentum + 0.7 * pull
        clean = project(clean + 0.6 * momentum)
    return clean


@pytest.mark.parametrize(
    ("preset", "algorithm"),
    [
        ("ddnm:eta=0.85", ddnm),
        ("ddnm:travel=3,repeats=2", ddnm_with_time_travel),
        ("diffpir:zeta=0.4,tolerance=0.05", diffpir),
        ("daps:radius=1,solver_steps=3,solver_floor=0.01", daps),
        (
            "daps:published,solver_steps=3,solver_floor=0.01,langevin_steps=5",
            lambda *start: daps(*start, langevin),
        ),
        ("pnp_dm:hold=2", pnp_dm),
        ("mgdm:repeats=2,late_steps=3,solver_steps=2,tolerance=0.1", mgdm),
        ("red_diff:rate=0.02,weight=0.25", red_diff),
        ("projdiff:published,rate=0.6,beta=0.3", projdiff),
        (
            "projdiff:rate=0.6,beta=0.3,warm=False,restricted=True",
            lambda *start: projdiff(*start, restricted=True),
        ),
    ],
)
def test_a_method_follows_its_papers_algorithm(preset, algorithm):
    sampler = Sampler.preset(f"{preset},steps=8,sigma_min=0.05")
    ours = sample(KEY, prior, SEEN, sampler)
    np.testing.assert_allclose(ours, algorithm(*path(sampler)), atol=1e-4)


def test_gibbs_keeps_a_gaussians_mean_and_finds_a_mixtures_mode():
    covariance = np.diag([0.01, 0.04, 0.09]).astype("f")
    x = sample(KEY, gaussian_denoiser(covariance), SEEN, Sampler.preset("gibbs"))
    np.testing.assert_allclose(x, np.outer(np.diag(covariance) / 0.14, Y), atol=1e-5)

    # Two components fit a silent mixture. Any one stem of their mean points to the likelier.
    modes = np.array([[[0.2], [-0.1], [-0.1]], [[-0.2], [0.1], [0.1]]], "f")
    two = GaussianMixture(np.array([0.7, 0.3]), modes, np.tile(1e-3 * np.eye(3), (2, 1, 1)))
    silence = Observation.of_mixture(np.zeros(1), 3)
    np.testing.assert_allclose(
        sample(KEY, two, silence, Sampler.preset("gibbs:steps=2")), 0.4 * modes[0], atol=1e-4
    )
    x = sample(KEY, two, silence, Sampler.preset("gibbs:steps=40"))
    np.testing.assert_allclose(x, modes[0], atol=1e-3)


@pytest.mark.parametrize(
    ("preset", "forward", "backward"),
    [
        ("dps", 10, 10),
        ("mmps:iterations=3", 10, 30),
        ("daps:solver_steps=4", 40, 0),
        ("gibbs", 9, 0),
        ("tds:particles=64", 640, 640),
        ("ddnm:travel=3,repeats=2", 19, 0),
        ("projdiff:published", 51, 0),
        ("mgdm:published,stop=0", 1 + 6 * (9 * 15 + 5 * 3 + 4 * 20), 6 * (5 * 3 + 4 * 20)),
    ],
)
def test_passes_are_counted(preset, forward, backward):
    sampler = dataclasses.replace(Sampler.preset(preset), steps=10)
    assert (sampler.evaluations(), sampler.gradients()) == (forward, backward)


def test_passes_are_counted_in_forward_mode_and_in_loops():
    def posterior(prior, observation, x, sigma):
        mean, push = jax.linearize(lambda x: prior(x, sigma), x)
        return jax.lax.fori_loop(0, 5, lambda _, v: push(v), mean)

    sampler = Sampler(posterior=posterior, steps=2, corrections=0)
    assert (sampler.evaluations(), sampler.gradients()) == (2, 10)


def test_passes_in_a_loop_of_unknown_length_are_refused():
    def again(prior, observation, x, sigma):
        return jax.lax.while_loop(lambda x: x.std() > 0.1, lambda x: prior(x, sigma), x)

    def solved(prior, observation, x, sigma):
        mean, push = jax.linearize(lambda x: prior(x, sigma), x)
        return jax.scipy.sparse.linalg.cg(push, mean, maxiter=5)[0]

    for posterior in again, solved:
        with pytest.raises(MsdmError, match="while_loop cannot be counted"):
            Sampler(posterior=posterior).evaluations()


def test_passes_are_counted_for_a_posterior_that_knows_its_stems():
    def posterior(prior, observation, x, sigma):
        return prior(x, sigma) * np.arange(4.0)[:, None] + x[prior.stems.index("piano")]

    assert Sampler(posterior=posterior, steps=2).evaluations() == 4
    three = Sampler(posterior=lambda prior, _, x, sigma: prior(x + X, sigma), steps=2)
    assert three.evaluations(observation=SEEN) == 4


@pytest.mark.parametrize("task", ["separate", "accompany"])
def test_published_settings_lie_inside_the_tuners_ranges(task):
    found = {name: presets.look_up(name, task) for name in presets.names(task)}
    for name in (
        "dps",
        "pigdm",
        "ddnm",
        "diffpir",
        "daps",
        "red_diff",
        "projdiff",
        "mgdm",
        "pnp_dm",
    ):
        published = found[name].published
        assert Sampler.preset(f"{name}:published", task).steps == int(published["steps"])
        for key, (low, high) in found[name].ranges.items():
            default = found[name].knobs.get(key, getattr(Sampler.preset(name, task), key, None))
            assert low <= float(published.get(key, default)) <= high, (name, key)


def test_published_levels_are_those_of_janati_et_al():
    def levels(name):
        return Sampler.preset(f"{name}:published").plan().sigma

    ladder = np.linspace(20 ** (1 / 3), 0.0005 ** (1 / 3), 1000) ** 3
    for name in "dps", "pigdm", "ddnm", "diffpir", "red_diff":
        np.testing.assert_allclose(levels(name), ladder, rtol=1e-5)
    rungs = 999 - np.linspace(999, 0, 20).astype(int)  # They stop at the last but one, 0.0102.
    np.testing.assert_allclose(levels("mgdm"), ladder[rungs[:-1]], rtol=0.03)
    traced = jax.eval_shape(
        lambda s: trajectory(KEY, prior, SEEN, s), Sampler.preset("mgdm:published")
    )
    assert traced.sigma.shape == (19,)
    np.testing.assert_allclose(np.cbrt(levels("daps")), np.linspace(20 ** (1 / 3), 0.1, 200), 1e-5)
    np.testing.assert_allclose(levels("pnp_dm"), (10 * 0.9 ** np.arange(100)).clip(0.001), 0.05)


def test_a_guided_method_is_not_handed_the_given_stems():
    """With no guidance, DPS is the prior's sampler, whatever is given."""
    sampler = Sampler.preset("dps:zeta=0,steps=5", "accompany")
    one, other = (
        sample(KEY, prior, Observation.of_stems(sign * X, [True, False, False]), sampler)
        for sign in (1, -1)
    )
    np.testing.assert_array_equal(one[1:], other[1:])
    np.testing.assert_array_equal(one[0], X[0].astype("f"))


def test_a_file_becomes_a_preset_and_a_broken_one_spoils_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    (tmp_path / "half.py").write_text("def sampler(:")
    (tmp_path / "mine.py").write_text(
        "from msdm_jax.diffusion.kit import plain\n"
        "def sampler(clip=True):\n"
        "    return plain(steps=3 if clip else 4)\n"
    )
    assert load_config("msdm").separate.steps == 150
    assert [Sampler.preset(f"mine:clip={word}").steps for word in (True, False)] == [3, 4]
    del sys.modules[f"{methods.__name__}.mine"]
    with pytest.raises(MsdmError, match=r"half\.py: cannot be used \(SyntaxError"):
        Sampler.preset("half")


@pytest.mark.parametrize(
    "path", sorted(Path(methods.__file__).parent.glob("[a-z]*.py")), ids=lambda path: path.stem
)
def test_a_copy_of_a_method_is_that_method_and_uses_public_names_alone(path, tmp_path):
    text = path.read_text()
    page = (ROOT / "docs/samplers.md").read_text("utf-8")
    assert set(re.findall(r"(?m)^from (msdm_jax\S*)", text)) <= {"msdm_jax.diffusion", kit.__name__}
    assert re.findall(r"msdm_jax.diffusion import (.*)", text) == ["kit"]
    used = re.findall(r"\bkit\.(\w+)", text) + re.findall(
        r"\w+", re.findall("kit import (.*)", text)[0]
    )
    assert all(name in kit.__all__ and f"`{name}" in page for name in used)

    copy = shutil.copy(path, tmp_path / "my copy.py")
    theirs, ours = (Sampler.preset(f"{name}:steps=3") for name in (copy, path.stem))
    assert repr(theirs) == repr(ours)
    assert presets.find(str(copy), "separate").ranges == presets.find(path.stem, "separate").ranges


def test_the_stepper_in_the_docs_runs_from_its_file(tmp_path, monkeypatch):
    blocks = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/samplers.md").read_text("utf-8"))
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(next(block for block in blocks if "def sampler" in block))
    sampler = Sampler.preset("mine.py:rate=0.3,steps=8")
    x, levels = path(sampler)
    estimate = project(0 * X)
    for sigma, after, key in levels:
        estimate = project(estimate + 0.3 * (prior(x, sigma, np) - estimate))
        x = estimate + after * normal(key)
    np.testing.assert_allclose(sample(KEY, prior, SEEN, sampler), estimate, atol=1e-4)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def sampler(:", "failed .SyntaxError"),
        ("rate = 1", "no attribute 'sampler'"),
        ("def sampler(): return 1 / 0", "ZeroDivisionError"),
        ("def sampler(): return print", "not a Sampler"),
    ],
)
def test_a_wrong_file_is_named(code, cause, tmp_path):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(MsdmError, match=rf"mine\.py: .*{cause}"):
        Sampler.preset(str(tmp_path / "mine.py"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("dps:zeat=1", "no setting 'zeat'"),
        ("dps:zeta", "zeta must be like"),
        ("dps:zeta=nan", "zeta must be positive"),
        ("mmps:iterations=0", "iterations must be positive"),
        ("ddnm:eta=2", "eta must be at most 1"),
        ("mmps:iterations=1000", "iterations must be at most 64"),
        ("tds:particles=1000000000", "particles must be at most 10000"),
        ("tds:churn=1", "churn and corrections must be 0 for TDS"),
        ("projdiff:warm=perhaps", "warm must be like True"),
        ("mmps:published", "no published settings"),
        ("fast:steps=0", "steps must be at least 1"),
        ("nowhere.py:rate=1", "nowhere.py: no such file"),
        ("dsp", "no preset 'dsp'.* dps"),
    ],
)
def test_a_wrong_preset_is_named(text, cause):
    with pytest.raises(MsdmError, match=cause):
        Sampler.preset(text)


def test_presets_take_settings():
    assert Sampler.preset("paper: churn=3, constrained=drums") == Sampler(
        churn=3.0, constrained="drums"
    )
    assert Sampler.preset("dps:zeta=0.5,steps=7").step == dps.DPS(0.5)
    assert presets.split(r"C:\my.pyx\mine.py:rate=1") == (r"C:\my.pyx\mine.py", {"rate": "1"})
    assert presets.look_up("gibbs", "accompany") is None
    assert Sampler.preset("projdiff", "accompany").step.restricted
