defaults:
  - /base/ending
  - _self_

_target_: ecusum_fast.policies.NoMarker
