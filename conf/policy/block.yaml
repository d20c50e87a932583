defaults:
  - /base/ending
  - _self_

_target_: ecusum_fast.policies.Block
backtrack: 64
block_tokens: 128
block_ngram: 4
