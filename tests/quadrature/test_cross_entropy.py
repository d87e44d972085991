import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from pyomo_sparsegrid.quadrature.arrays import weighted_quantile
from pyomo_sparsegrid.quadrature.samplers.cross_entropy import covering, rare_region
from pyomo_sparsegrid.quadrature.samplers.importance import Design


def estimate(gaps, width):
    region = rare_region(gaps, True, None, (max(1024, 2 ** (8 + width.bit_length())), width), (0,))
    scores, weights = Design(region.events).scores(width, 2**15, "sobol", 1, True)
    return weights @ (gaps(scores).max(axis=1) > 0)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.floats(3, 6.5), st.integers(0, 99))
def test_a_half_space_in_any_direction_has_its_normal_tail(width, distance, seed):
    normal = np.random.default_rng(seed).normal(size=(width, 1))
    found = estimate(lambda z: z @ normal - distance * np.linalg.norm(normal), width)
    assert found == approx(stats.norm.sf(distance), rel=0.05)


def test_every_mode_is_found_whether_or_not_it_is_a_member_of_its_own():
    both = 2 * stats.norm.sf(5)
    assert estimate(lambda z: np.hstack([z[:, :1] - 5, -z[:, :1] - 5]), 4) == approx(both, rel=0.05)
    assert estimate(lambda z: z[:, :2].sum(1, keepdims=True) ** 2 - 50, 4) == approx(both, rel=0.05)


def test_an_event_that_is_not_rare_has_no_region():
    assert rare_region(lambda z: z[:, :1] - 1, True, None, (1024, 2), (0,)) is None


def test_a_design_stays_while_it_covers_the_region_and_its_gap_shows_once_it_does_not():
    def region(sign, seed):
        return rare_region(lambda z: sign * z[:, :1], True, 1e-7, (1024, 2), (seed,))

    known = covering([region(1, 0)], ())
    assert covering([region(1, 1)], known) is known
    assert region(1, 1).unseen(known, 4096) < 0.01 and region(-1, 1).unseen(known, 4096) > 0.99
    assert {np.sign(each.centre[0]) for each in covering([region(-1, 1)], known)} == {-1, 1}


@pytest.mark.parametrize("sign", [1, -1])
def test_weights_that_a_sum_near_one_would_lose_still_set_the_quantile(sign):
    values = sign * np.arange(100_001.0)
    weights = np.append(1 - 1e-12, np.full(100_000, 1e-17))
    level = 1 - 5e-13 if sign > 0 else 5e-13
    assert weighted_quantile(values, weights, level) == approx(sign * 50_000, rel=2e-3)
