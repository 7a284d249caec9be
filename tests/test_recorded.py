"""A change that is not meant to alter a result alters none."""

import json

import numpy as np
import pytest
from recorded import FILE, FITS, fitted, results


@pytest.mark.parametrize("name", FITS)
def test_a_fit_gives_what_was_recorded(name):
    found, expected = results(name, *fitted(name)), json.loads(FILE.read_text())[name]
    assert found.pop("terms") == expected.pop("terms") and found.keys() == expected.keys()
    for key, values in expected.items():  # a solver's tolerance shows on another processor
        np.testing.assert_allclose(found[key], values, rtol=1e-4, atol=1e-4, err_msg=key)
