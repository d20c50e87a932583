defaults:
  - eval
  - _self_

command: audit
candidates: []  # what differs from the keys above: [{name:nf4,precision:nf4},{name:kv4,kv_dtype:int4}]
runs: null      # in place of candidates: finished runs or files of grades, against the first
names: null     # of those runs
margin: 0.03    # the loss in accuracy that you would accept
delta: 0.05     # the risk of any wrong verdict
by: null        # a column of the problem file, to break the change down by
kl_traces: 24   # along which the divergence is measured; 0 leaves it out
noise: true     # decode the first items under another seed too, to show what chance alone flips
max_traces: 20  # flipped problems whose traces the page shows, for each candidate
