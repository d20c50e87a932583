name: decode_step
batch: [1, 64]
vocab: [50257, 151936]
dtype: [fp32, bf16]
logits: [peaked, flat]
contenders: [engine, read, compiled, transformers, flashinfer]
repeats: 15
