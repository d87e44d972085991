import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from pyomo_sparsegrid import ScenarioLimitError, SparseGridError, sample
from pyomo_sparsegrid.quadrature.distributions import marginals
from pyomo_sparsegrid.quadrature.samplers.sampling import SAMPLERS

UNIFORM = stats.uniform()


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("scramble", [True, False])
def test_samplers_converge_and_stay_finite(method, scramble):
    nodes = sample(
        [stats.norm(1, 1), stats.expon(), UNIFORM], 8192, method, scramble=scramble
    ).nodes
    assert np.isfinite(nodes).all()
    assert nodes.prod(axis=1).mean() == pytest.approx(
        0.5, abs=0.05 if method == "monte_carlo" else 0.01
    )


@pytest.mark.parametrize("method", SAMPLERS)
def test_the_seed_alone_decides_the_sample(method):
    first, again, other = (sample([UNIFORM] * 3, 20, method, seed).nodes for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_plain_sobol_is_scipys_without_its_corner():
    ours = sample([UNIFORM] * 4, 15, scramble=False).nodes
    assert np.array_equal(ours, qmc.Sobol(4, scramble=False).random(16)[1:])


def test_reverse_halton_negates_haltons_digits():
    nodes = sample([UNIFORM] * 2, 4, "reverse_halton", scramble=False).nodes
    assert nodes[:, 1] == pytest.approx([2 / 3, 1 / 3, 2 / 9, 8 / 9])


@pytest.mark.parametrize(
    ("method", "base", "dimension", "quality"), [("faure", 3, 3, 0), ("niederreiter", 2, 4, 3)]
)
def test_scrambled_sequences_are_nets_of_their_published_quality(method, base, dimension, quality):
    digits = 4 + quality
    nodes = sample([UNIFORM] * dimension, base**digits, method).nodes
    for split in np.ndindex(*[5] * dimension):
        if sum(split) == 4:
            cells = np.floor(nodes * base ** np.array(split))
            assert set(np.unique(cells, axis=0, return_counts=True)[1]) == {base**quality}


def test_bad_sampler_arguments_are_refused():
    with pytest.raises(ScenarioLimitError):
        sample(UNIFORM, 10**12)
    for arguments in ((0,), (8, "latin"), (8, "sobol", -1)):
        with pytest.raises(SparseGridError):
            sample(UNIFORM, *arguments)


@pytest.mark.parametrize("law", [stats.poisson(3), stats.zipf(3.5), stats.nbinom(2, 1e-3)])
def test_a_large_sample_of_counts_has_scipys_quantiles(law):
    shares = sample([stats.uniform()], 512).nodes
    assert (sample([law], 512).nodes == law.ppf(shares)).all()


class TwoBumps(stats.rv_continuous):
    def _cdf(self, x):
        return (stats.uniform.cdf(x) + stats.uniform.cdf(x, 5)) / 2

    def _pdf(self, x):
        return (stats.uniform.pdf(x) + stats.uniform.pdf(x, 5)) / 2


@pytest.mark.parametrize(("law", "size"), [(stats.vonmises(2), 2**15), (TwoBumps(a=0, b=6), 256)])
def test_a_large_sample_needs_no_search_for_each_quantile_unless_the_density_has_gaps(law, size):
    shares = sample([stats.uniform()], size).nodes
    assert abs(law.cdf(sample([law], size).nodes) - shares).max() < 1e-8


@pytest.mark.parametrize(
    "law",
    [stats.gamma(0.7), stats.gamma(40), stats.gamma(0.01), stats.beta(0.5, 0.5), stats.beta(40, 4)],
    ids=lambda law: f"{law.dist.name}{law.args}",
)
def test_a_large_sample_has_scipys_quantiles_far_into_both_tails(law):
    shares = stats.norm.cdf(np.linspace(-8, 8, 10_001))
    marginal = {"gamma": marginals.Gamma, "beta": marginals.Beta}[law.dist.name](*law.args)
    assert marginal.quantile(shares) == pytest.approx(law.ppf(shares), rel=1e-9, abs=0)
