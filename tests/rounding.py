"""What a quantized cache gives back, spelled out with tables and no tricks on bits."""

import torch

LEVELS = {
    "int8": torch.arange(128.0),
    "int4": torch.arange(8.0),
    "fp8": torch.tensor(
        [(m + 8 * (e > 0)) * 2.0 ** (max(e, 1) - 10) for e in range(16) for m in range(8)]
    )[:127],
}


def eight_bits(x, direction):
    """BF16's significand."""
    fraction, exponent = torch.frexp(x)
    return torch.ldexp(direction(fraction * 256) / 256, exponent)


def rounded_values(x, kind):
    """[..., head dim]: the nearest level, and the even one of two."""
    x, levels = x.float(), LEVELS[kind]
    top = x.abs().amax(-1, keepdim=True)
    scale = eight_bits((top * (1 / float(levels[-1]))).clamp(min=1e-30), torch.ceil)
    ratio = (x / scale).abs().contiguous()
    above = torch.bucketize(ratio, levels).clamp(1, len(levels) - 1)
    middle = (levels[above - 1] + levels[above]) / 2
    down = (ratio < middle) | ((ratio == middle) & (above % 2 == 1))
    return x.sign() * levels[above - down.long()] * scale


def rounded_keys(keys, kind):
    """[tokens, ..., head dim], from the start of a sequence."""
    anchors = eight_bits(keys[::16].float(), torch.trunc).repeat_interleave(16, 0)[: len(keys)]
    return anchors + rounded_values(keys.float() - anchors, kind)
