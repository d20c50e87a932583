name: cache
kinds: [int8, fp8, int4]
dtype: bf16
context: 4096
steps: [[1, 1], [8, 1], [32, 1], [1, 256]]  # sequences, and the new tokens of each
shared: 0  # tokens at the start of the context, whose pages all sequences share
layers: 28
heads: 12
kv_heads: 2
head_dim: 128
repeats: 11
