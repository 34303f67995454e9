"""Samples on a device stay there, and the results come back there."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest

import kms_jax as kms
from tests.devices import placement_worker
from tests.helpers import KEY, pair

ON_ALL = "mesh", "shards, pooled", "shards, distance", "shards, mesh set"

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def report():
    return json.loads(subprocess.check_output([sys.executable, placement_worker.__file__]))


def test_results_are_on_the_samples_device_and_as_from_the_host(report):
    for name, found in report.items():
        assert found["on"] == ([0, 1, 2, 3] if name in ON_ALL else [1]), name
        assert found["agrees"], name


def test_no_sample_is_fetched(report):
    assert report["fetches"]["rows"] == placement_worker.N
    # A witness's origin is two rows of zeros.
    assert [name for name, found in report.items() if found["rows"] > 2] == ["fetches"]


@pytest.mark.parametrize("function", [kms.distance, kms.estimate, kms.two_sample_test])
def test_bad_values_on_a_device_are_named(function):
    x, y = pair()
    y[3, 1] = np.nan
    with pytest.raises(ValueError, match="y must be finite, but has NaN at row 3, column 1"):
        function(*jax.device_put((x, y), jax.devices()[0]), key=KEY)
