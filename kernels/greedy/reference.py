"""A probe's rows in plain PyTorch."""

import torch

from ecusum_fast.kernels.decode_step.layout import FAILED, LOGPROB, PROBED


def greedy(logits: torch.Tensor, slots: torch.Tensor, vocab: int, record: torch.Tensor) -> None:
    """w = the lowest id among the maxima; ln p(w) = -ln(1 + sum over the others of e^(x - x_w)).

    logits: [rows, at least vocab]; slots: int32 [rows]; record: float32 [rows, RECORD_WIDTH].

    Each row whose slot is PROBED gets its token and log-probability, or FAILED and 0. Leaving the
    1 out of the sum keeps a log-probability of -1e-12 apart from one of -1e-9.
    """
    x = logits[:, :vocab].float()
    top, token = x.amax(dim=1, keepdim=True), x.argmax(dim=1, keepdim=True)
    logprob = -(x - top).exp().scatter(1, token, 0.0).sum(dim=1).log1p()
    sound, probed = top[:, 0].isfinite(), slots == PROBED
    for column, values, failed in (0, token[:, 0].float(), FAILED), (LOGPROB, logprob, 0):
        values = values.masked_fill(~sound, failed)
        record[:, column].copy_(torch.where(probed, values, record[:, column]))
