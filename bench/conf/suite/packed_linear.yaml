name: packed_linear
shape: [17920, 1536]  # outputs and inputs of the target model's gate and up projection
formats: [Q4_K, Q6_K, Q8_0, awq, nf4, fp8]  # or any GGUF type that stays packed
rows: [1, 8, 64]
dtype: fp16
bytes: 100000000      # at least this many are read in turn, so that no cache holds them
repeats: 15
