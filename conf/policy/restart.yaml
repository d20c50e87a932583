defaults:
  - /base/ending
  - _self_

_target_: ecusum_fast.policies.Restart
min_p_scale: 1.0
