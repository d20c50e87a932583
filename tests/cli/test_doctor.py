import pytest

from ecusum_fast.kernels.norm import cpu


@pytest.mark.parametrize("precision", ["auto", "nf4"])
@pytest.mark.slow_to_interpret
def test_doctor_passes_and_prints_a_block_to_paste(cli, form, precision):
    kernels, device = form
    if kernels.name == "reference" or (kernels.name, device.type, precision) == (
        "triton",
        "cpu",
        "nf4",
    ):
        pytest.skip("covered by the other forms")
    printed = cli(
        "doctor", f"backend={kernels.name}", f"device={device}", f"precision={precision}"
    ).out
    assert printed.startswith("```") and "torch: " in printed
    assert printed.count(": ok") == (
        20 if device.type == "cuda" else 17 if kernels.name == "cpu" else 14
    )
    assert ("decode_step_ms" in printed) == (kernels.name == "cpu" or device.type == "cuda")


def test_doctor_fails_on_a_wrong_kernel(cli, monkeypatch):
    monkeypatch.setattr(cpu, "norm", lambda x, residual, *_: (x, x + residual))
    printed = cli("doctor", "backend=cpu", status=2)
    assert "check norm: FAILED" in printed.out and "norm, engine" in printed.err
