from collections import Counter

import pytest

from benchmarks.model_generator import RandomModel
from benchmarks.random_models import faults

SEEDS = range(40)


@pytest.mark.parametrize("seed", [*SEEDS, 1017, 3467])
def test_every_route_agrees_with_the_extensive_form_by_hand(seed):
    assert not list(faults(seed))


@pytest.mark.parametrize("aspect", ["family", "statistic", "integers"])
def test_these_seeds_reach_every_kind_of_model(aspect):
    def kinds(seeds):
        return Counter(getattr(RandomModel(seed), aspect) for seed in seeds)

    assert kinds(SEEDS).keys() == kinds(range(1000)).keys()
