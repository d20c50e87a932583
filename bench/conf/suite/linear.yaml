name: linear
shapes:  # outputs and inputs of the target model's merged projections
  qkv: [2048, 1536]
  output: [1536, 1536]
  up: [17920, 1536]
  down: [1536, 8960]
rows: [8, 64, 512]
dtype: [bf16, fp32]  # the engine's storage
weights: 25000000    # at least this many are read in turn
repeats: 11
