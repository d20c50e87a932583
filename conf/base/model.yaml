# @package model
path: ???
revision: null
trust_remote_code: false
dequantize: null  # under nf4, expand the weights once at load; null: on a GPU that has room
file: null        # the GGUF file in a folder or a repository
adapter: null     # a LoRA adapter to merge
implementation: auto  # native or transformers
long_rope: false  # LongRoPE's long factors, for contexts past the original one
