"""Numbers in messages."""

import numpy as np
import pytest

from scenmargin_plugin.text.messages import counted, rounded


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [(100, 2, "100"), (12345.6, 3, "12300"), (0.00001234, 2, "0.000012"), (0, 3, "0")],
)
def test_a_number_is_never_a_power_of_ten(value, digits, text):
    assert rounded(value, digits) == text


def test_only_one_is_singular():
    assert [counted(n, "goal") for n in np.arange(3)] == ["0 goals", "1 goal", "2 goals"]
