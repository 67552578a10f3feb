"""What a setup can identify."""

import pytest

from rismp_torch import identify
from tests.support import DENSE, SMALL


@pytest.mark.parametrize(
    ("sizes", "expected", "reason"),
    [
        (SMALL | {"density": 0.2}, (True, True, True, True), None),
        (DENSE, (True, True, True, False), None),
        (SMALL | {"density": 1}, (True, True, False, False), "known rows cannot determine"),
        (DENSE | {"phase_blocks": 2}, (True, True, False, False), "use at least 4"),
        (DENSE | {"pilots": 2}, (False, False, False, False), "2 pilots cannot tell 3 users apart"),
        (DENSE | {"antennas": 2}, (False, True, True, False), "2 usable modes for 3 users"),
    ],
)
def test_identify(sizes, expected, reason):
    found = identify(**sizes)
    assert (found.data, found.effective_channel, found.cascaded_channel, found.hops) == expected
    assert reason in found.limits[0] if reason else not found.limits
