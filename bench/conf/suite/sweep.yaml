name: sweep
precision: fp32
prompts: 64
new_tokens: 192
mu0: [0.41, 0.5, 0.55, 0.6]
lambda: [0.25, 0.5, 0.75]
