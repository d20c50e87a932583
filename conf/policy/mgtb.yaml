defaults:
  - /base/ending
  - _self_

_target_: ecusum_fast.policies.MgtbPolicy
rewind: change_point
min_p_scale: 1.0
retry_temperature: 0.6
retry_repetition_penalty: 1.1
bans: 10  # of the n-grams that the dropped tokens repeat, up to 16
shortest_ban: 6
longest_ban: 8
