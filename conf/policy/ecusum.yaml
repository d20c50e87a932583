defaults:
  - /base/ending
  - _self_

_target_: ecusum_fast.policies.ECusumPolicy
marker: Wait, let me re-check the previous step.
