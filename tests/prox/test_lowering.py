"""A solve with any term lowers for CUDA. This needs no GPU, so `make gpu` leaves it out."""

import pytest

from tests.backend.test_devices import LOWERED_HERE, assert_batch_and_gradient_lower_for_cuda
from tests.terms import TERMS


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TERMS if name not in LOWERED_HERE])
def test_solve_batch_and_gradient_lower_for_cuda(name):
    assert_batch_and_gradient_lower_for_cuda(TERMS[name])
