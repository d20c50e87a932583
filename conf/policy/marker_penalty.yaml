defaults:
  - /base/ending
  - _self_

_target_: ecusum_fast.policies.MarkerPenalty
penalty: 2.0
words: [wait, but, alternatively, hmm, maybe]
from_start: false
