name: decode_step
batch: [1, 64]
vocab: [50257, 151936]
dtype: [fp32, bf16]
logits: [peaked, flat]
# top_p is R1's recipe, top_k is Qwen3's, and presence adds its penalty. penalties is min_p with
# those for repetition and frequency, and plain_scores is min_p with MGT-B's two scores.
sampler: [min_p]
contenders: [engine, min_p, read, compiled, transformers, flashinfer]
repeats: 15
