name: serving
clients: 64
new_tokens: 128
overrides: [precision=auto]  # for `eval` and `serve` alike
repeats: 3
