"""Each part of the full diagnosis on a GPU, in this process, where a plug-in can watch it too."""

import pytest

from ecusum_fast.cli.doctor.parts import PARTS, run_part


@pytest.mark.gpu
@pytest.mark.parametrize("part", PARTS)
def test_every_check_of_a_part_holds(part):
    events = []
    run_part(part, {"device": "cuda", "backend": "auto", "size": "small"}, (), events.append)
    checks = [event["check"] for event in events if "check" in event]
    assert checks and [check for check in checks if check["problem"]] == []
    assert events[-1] == {"ended": part}
