name: decode_step
batch: [1, 64]
vocab: [50257, 151936]
dtype: [fp32, bf16]
logits: [peaked, flat]
sampler: [min_p]  # top_p is R1's recipe, top_k is Qwen3's, and presence adds its penalty
contenders: [engine, min_p, read, compiled, transformers, flashinfer]
repeats: 15
