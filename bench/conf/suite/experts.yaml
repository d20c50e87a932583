name: experts
tokens: [1, 32, 512]
# One layer of Qwen3.5-35B-A3B
experts: 256
top_k: 8
hidden: 2048
inner: 512
dtype: bf16
repeats: 7
