defaults:
  - /base/ending
  - _self_

_target_: ecusum_fast.policies.EarlyExit
window: 512
ratio: 2.0
