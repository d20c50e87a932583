# @package model
path: ???
revision: null
trust_remote_code: false
expand: auto      # auto keeps quantized weights packed; true expands them at load
product: auto     # own or library, where both can run; auto times them; rounded speeds up NF4 on a CPU
file: null        # the GGUF file in a folder or a repository
config: null      # for a GGUF file: the original model, whose config.json it then takes
adapter: null     # a LoRA adapter to merge
implementation: auto  # native or transformers
long_rope: false  # LongRoPE's long factors, for contexts past the original one
