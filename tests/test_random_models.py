import pytest

from benchmarks.random_models import faults


@pytest.mark.parametrize("seed", [*range(24), 58, 91, 92, 1341])
def test_every_route_agrees_with_the_extensive_form_by_hand(seed):
    assert not list(faults(seed))
