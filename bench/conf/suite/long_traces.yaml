name: long_traces
traces: ???  # JSON Lines, as for `rescore`. An item_id stands in for its prompt, and `model` tokenizes.
# DeepSeek-R1-Distill-Qwen-1.5B in 16 bits, under the engine's defaults for a GPU
shape: {hidden: 1536, intermediate: 8960, heads: 12, kv_heads: 2, head_dim: 128, logits: 151936, max_positions: 131072}
layers: 28
max_batch: 256
draft_tokens: null
gpus:  # Bandwidth and dense FP16 arithmetic are the data sheets'. The pool is about what is left for it.
  free capacity: {kv_tokens: 4000000, free_rows: 1e9}
  RTX A4000: {kv_tokens: 340000, free_rows: 100, bytes_per_second: 448e9, flops: 76.7e12}
  H100 SXM: {kv_tokens: 2300000, free_rows: 200, bytes_per_second: 3350e9, flops: 989e12}
host_gpu: H100 SXM  # whose drafts the host's step is timed with,
host_after: 2000    # once the sequences have this many tokens
host_steps: 20
repeats: 9
whole_runs: true    # false times only the host's step
