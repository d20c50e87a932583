# @package policy
cue: "\n\nThe final answer is \\boxed{"
answer_tokens: 32
fallback: false      # terminate once the interventions are spent,
fallback_tokens: 64  # or when this many tokens remain
