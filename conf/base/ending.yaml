# @package policy
cue: "\n\nThe final answer is \\boxed{"
answer_tokens: 32
fallback: false      # terminate once the interventions are spent,
fallback_tokens: 64  # or when this many tokens remain
reply_tokens: 1024   # or, before a write-up, this many, up to a quarter of the budget
loop_tokens: 512     # how long a reply may say nothing new
