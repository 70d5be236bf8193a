"""Which draws count as trials, and when a certificate is void."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import odeplan as od
from odeplan.support import compat

NORMAL = np.random.default_rng(0).standard_normal(6000)


@pytest.fixture(scope="module")
def below(steer):
    return steer(intervals=1, terminal_constraints=lambda t, x, p: {"high": x.x - 1})


def wandering(correlation, shape, seed=1):
    """Standard normal chains that never repeat a draw."""
    draws = np.random.default_rng(seed).standard_normal(shape)
    for k in range(1, shape[1]):
        draws[:, k] = correlation * draws[:, k - 1] + (1 - correlation**2) ** 0.5 * draws[:, k]
    return draws


@pytest.mark.parametrize(
    "copy", [lambda x: x, lambda x: x[::-1], lambda x: x.astype(np.float32), lambda x: np.tile(x, 3)]
)
def test_the_scenarios_of_a_plan_are_refused_as_its_trials(below, at, copy):
    with pytest.raises(od.DataError, match="none is a fresh trial"):
        od.certify(od.plan(at(NORMAL[:200]), below), at(copy(NORMAL[:200])))


@pytest.mark.parametrize("form", ["{:.6f}", "{:.6g}", "{:.4e}", "{:.12g}"])
def test_a_copy_that_was_rounded_before_or_after_the_plan_is_no_trial(below, at, form, tmp_path):
    rounded = np.array([float(form.format(each)) for each in NORMAL[:1000]])
    for design, trials in ((NORMAL, rounded), (rounded, NORMAL[:1000]), (NORMAL, NORMAL[:1000] * 18 + 100)):
        od.plan(at(design[:200]), below).save(tmp_path / "plan.nc")
        trials = (trials - 100) / 18 if trials.mean() > 50 else trials
        assert 790 <= od.certify(od.Plan.load(tmp_path / "plan.nc"), at(trials)).trials <= 800


def test_a_plan_on_a_coarse_grid_of_scenarios_loses_no_trial(below, at):
    assert od.certify(od.plan(at(np.arange(-20, 21) / 10), below), at(NORMAL)).trials == len(NORMAL)


def test_only_the_other_scenarios_count_also_after_saving(below, at, tmp_path):
    od.plan(at(NORMAL[:200]), below).save(tmp_path / "plan.nc")
    plan = od.Plan.load(tmp_path / "plan.nc")
    assert od.certify(plan, at(NORMAL[:1000])).trials == 800
    assert od.certify(plan, at(np.nextafter(NORMAL[:1000], 9))).trials == pytest.approx(800, abs=3)


def test_the_draws_behind_a_start_are_no_trials(below, at):
    first = od.plan(at(NORMAL[:200]), below)
    assert od.certify(od.plan(at(NORMAL[200:300]), below, start_from=first), at(NORMAL[:1000])).trials == 700


def test_repeats_add_no_trials_but_keep_their_weight(below, at):
    plan, rng = od.plan(at(), below), np.random.default_rng(1)
    assert od.certify(plan, at(np.tile(NORMAL[:500], 7))) == od.certify(plan, at(NORMAL[:500]))
    sticky = od.certify(plan, at(rng.permutation(np.append(-abs(NORMAL[:900]), np.full(100, 3)))))
    assert (sticky.trials, sticky.violations) == (1000**2 // (900 + 100**2), 10)
    with pytest.raises(od.DataError, match="repeat one another"):
        od.plan(at(np.tile(NORMAL[:100], 200)), below, risk=0.01)


def test_a_value_with_a_probability_of_its_own_is_not_lost_to_the_design(below, at):
    """One draw in 400 is far too high for any cheap plan, and always the same."""
    for seed in range(4):
        values, atom = np.random.default_rng(seed).standard_normal(20_000), stats.norm.ppf(0.0025)
        plan = od.plan(at(np.where(values < atom, 4, values)), below, risk=0.02, random_seed=seed)
        assert plan.controls["u"][0] > -2.9
        assert 0.0025 + stats.norm.sf(1 - plan.controls["u"][0]) < plan.certificate.bound
        assert od.certify(plan, at(np.append(np.full(10, 4), -abs(NORMAL)))).violations > 5


def test_a_raw_chain_is_thinned_but_sorted_or_joined_samples_are_not(below, at):
    plan = od.plan(at(), below)
    assert 100 < od.certify(plan, at(wandering(0.9, (1, 6000))[0])).trials < 6000 / 19
    for values in (np.sort(NORMAL), NORMAL + 9 * (np.arange(6000) > 4000)):
        assert od.certify(plan, at(values)).trials == 6000


def test_scenarios_remember_their_neighbours_in_the_chain(below, at, posterior):
    draws = posterior(wandering(0.8, (4, 3000)))
    with pytest.warns(od.OdeplanWarning, match="independent draws"):
        crowded = od.Scenarios.from_inference(draws, 3000, random_seed=1)
    assert 400 < od.certify(od.plan(at(), below), crowded).trials < 12_000 / 9
    plan = od.plan(draws, below, scenarios=400, random_seed=1)
    assert od.certify(plan, od.Scenarios.from_inference(draws, 600, random_seed=2)).trials < 450


def test_chains_that_disagree_make_the_certificate_void(below, posterior, tmp_path):
    draws = posterior(NORMAL.reshape(4, -1) + np.array([[0], [0], [0], [0.7]]))
    with pytest.warns(od.OdeplanWarning, match="void, because the chains have not converged"):
        plan = od.plan(draws, below, scenarios=5, random_seed=1)
    plan.save(tmp_path / "plan.nc")
    assert od.Plan.load(tmp_path / "plan.nc").certificate.void
    assert "The certificate is VOID" in str(plan)
    with pytest.warns(od.OdeplanWarning, match="void"):
        assert od.certify(plan, od.Scenarios.from_inference(draws, 5, random_seed=2)).void
    assert not od.certify(plan, posterior(NORMAL.reshape(4, -1))).void


def test_divergences_make_the_certificate_void(below, at, posterior):
    flags = xr.Dataset({"diverging": (("chain", "draw"), NORMAL.reshape(4, -1) > 3)})
    groups = {"posterior": compat.group(posterior(NORMAL.reshape(4, -1)), "posterior"), "sample_stats": flags}
    with pytest.warns(od.OdeplanWarning, match="diverged"):
        assert od.certify(od.plan(at(), below), compat.inference_data(groups)).void


@pytest.mark.parametrize(("cut", "void"), [(2.75, False), (1.5, True)])
def test_draws_that_have_failed_by_now_are_violations(below, posterior, cut, void):
    values = np.random.default_rng(3).standard_normal((4, 5000))
    draws = posterior(np.where(values < -cut, np.nan, values), group="prior")
    with pytest.warns(od.OdeplanWarning) as caught:
        plan = od.plan(draws, below, risk=0.01, random_seed=1)
    assert f"In {(values < -cut).sum()} of 20000 draws" in str(caught[0].message)
    risk = np.mean((values < -cut) | (values + plan.controls["u"][0] > 1))
    assert risk < plan.certificate.bound < 1.8 * risk
    assert (plan.certificate.void, plan.certificate.bound > 0.01) == (void, void)
    with pytest.raises(od.DataError, match="would hide a risk"):
        od.Scenarios.from_inference(draws, 10)
