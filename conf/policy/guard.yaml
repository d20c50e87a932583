defaults:
  - /base/ending
  - _self_

_target_: ecusum_fast.policies.Guard
rewind: change_point
budget: 0  # restarts before the answer is asked for
min_p_scale: 1.0
answer_tokens: 64
fallback: true
