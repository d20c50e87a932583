"""Scores of given tokens in plain PyTorch."""

import torch

from ecusum_fast.kernels.decode_step.reference import truncate
from ecusum_fast.kernels.decode_step.state import PLAIN, Cuts
from ecusum_fast.kernels.score.layout import MOST_LISTED


def score(
    logits: torch.Tensor,
    vocab: int,
    tokens: torch.Tensor,
    listed: torch.Tensor,
    out: torch.Tensor,
    cuts: Cuts = PLAIN,
) -> None:
    """H = -sum p ln p and ln p(token), where p is what the decode step would draw from.

    logits: [rows, at least vocab]; tokens: [rows], of any type; listed: int32 [rows];
    out: float32 [rows, layout.WIDTH].

    A row also lists that many of its likeliest tokens, the lower id first among equals, and then
    -1 and -inf. One with a negative count is left alone. A token that the cuts drop, or that lies
    outside the vocabulary, has -inf. A row that the decode step would fail on has NaN for both.
    """
    x = logits[:, :vocab].float()
    gaps = x - x.amax(dim=1, keepdim=True)
    kept = gaps >= cuts.cut
    if cuts.top_k or cuts.top_p < 1:
        rows = [truncate(row, cuts.scale, cuts.top_k, cuts.top_p) for row in x.nan_to_num(0.0)]
        kept &= torch.stack(rows) > -torch.inf
    log_p = (gaps * cuts.scale).masked_fill(~kept, -torch.inf)
    log_p = log_p.log_softmax(dim=1) if cuts.scale else log_p
    entropy = -(log_p.exp() * log_p.masked_fill(log_p == -torch.inf, 0)).sum(dim=1)
    ids = tokens.long()
    logprob = log_p.gather(1, ids.clamp(0, vocab - 1)[:, None])[:, 0]
    logprob = logprob.masked_fill((ids < 0) | (ids >= vocab), -torch.inf)

    broken = ~x.amax(dim=1, keepdim=True).isfinite()
    short = 0, max(0, MOST_LISTED - vocab)
    x, log_p = (torch.nn.functional.pad(each, short, value=-torch.inf) for each in (x, log_p))
    values, top = (part[:, :MOST_LISTED] for part in x.sort(dim=1, descending=True, stable=True))
    ranks = torch.arange(MOST_LISTED, device=x.device)
    absent = (ranks >= listed[:, None]) | (values == -torch.inf) | broken
    columns = (
        torch.stack([entropy, logprob], dim=1).masked_fill(broken, torch.nan),
        top.float().masked_fill(absent, -1),
        log_p.gather(1, top).masked_fill(absent, -torch.inf),
    )
    out.copy_(torch.where(listed[:, None] >= 0, torch.cat(columns, dim=1), out))
