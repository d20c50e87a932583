import pytest
import torch

from ecusum_fast.kernels.linear.cpu import PanelLinear
from ecusum_fast.kernels.linear.onednn import OneDnnLinear
from ecusum_fast.kernels.linear.weights import Nf4Weight, merge
from ecusum_fast.kernels.support.bnb import import_bitsandbytes


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(
    ("tokens", "inputs", "outputs"), [(1, 7, 3), (13, 576, 257), (401, 300, 40)]
)
def test_panels_match_a_float64_product(tokens, inputs, outputs, dtype):
    torch.manual_seed(0)
    x = torch.randn(tokens, inputs)
    weight, bias = torch.randn(outputs, inputs).to(dtype), torch.randn(outputs).to(dtype)
    linear = PanelLinear(weight, bias)
    expected = x.double() @ weight.double().T + bias.double()
    torch.testing.assert_close(linear(x).double(), expected, atol=2e-4, rtol=0)
    for rows in range(1, 10):  # Up to a tile's height, rows take a routine of their own.
        assert torch.equal(linear(x[-rows:]), linear(x)[-rows:])


def test_merged_nf4_weights_match_bitsandbytes(form):
    kernels, device = form
    functional = import_bitsandbytes().functional
    torch.manual_seed(0)
    weights, dense = [], []
    for outputs in (64, 24):
        original = torch.randn(outputs, 320, device=device)
        codes, state = functional.quantize_4bit(original, blocksize=64, quant_type="nf4")
        parts = codes.view(outputs, -1), state.absmax.view(outputs, -1)
        weights.append(Nf4Weight(*parts, state.code, torch.float32))
        dense.append(functional.dequantize_4bit(codes, state))
    x, bias = torch.randn(9, 320, device=device), torch.randn(88, device=device)
    actual = kernels.prepare_linear(merge(weights), bias)(x)
    torch.testing.assert_close(actual, x @ torch.cat(dense).T + bias, atol=1e-3, rtol=0)


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 0.2)])
def test_onednn_matches_a_float64_product(dtype, tolerance):
    if dtype == torch.bfloat16 and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
        pytest.skip("oneDNN has no BF16 on this CPU")
    torch.manual_seed(0)
    x, weight, bias = (torch.randn(shape).to(dtype) for shape in [(5, 96), (50, 96), (50,)])
    expected = x.double() @ weight.double().T + bias.double()
    actual = OneDnnLinear(weight, bias)(x.float())
    torch.testing.assert_close(actual.double(), expected, atol=tolerance, rtol=0)
