"""KL divergence in plain PyTorch."""

import torch


def divergence(p_logits: torch.Tensor, q_logits: torch.Tensor, vocab: int) -> torch.Tensor:
    """KL(p, q) = sum p ln(p / q), for the plain softmax of each row's first `vocab` logits.

    The logits are [rows, at least vocab], of any two types and widths. The result is float32
    [rows, layout.WIDTH]. Equal rows give exactly 0. A row that the decode step would fail on gives
    NaN in every column.
    """
    p, q = (logits[:, :vocab].float() for logits in (p_logits, q_logits))
    log_p, log_q = p.log_softmax(dim=1), q.log_softmax(dim=1)
    kl = torch.where(log_p > -torch.inf, log_p.exp() * (log_p - log_q), 0).sum(dim=1).clamp(min=0)
    columns = kl, *(x.argmax(dim=1).float() for x in (p, q)), *(x.logsumexp(dim=1) for x in (p, q))
    sound = p.amax(dim=1).isfinite() & q.amax(dim=1).isfinite()
    return torch.stack(columns, dim=1).masked_fill(~sound[:, None], torch.nan)
