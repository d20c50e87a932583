name: attention
batch: 32
context: [128, 512, 2048, 8192]
heads: 12
kv_heads: 2
head_dim: 128
dtype: bf16
repeats: 11
