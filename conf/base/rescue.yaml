# @package rescue
# The second model of control=rescue
path: null       # by default the first one's checkpoint
revision: null
file: null
precision: null
kv_dtype: auto
device: null     # by default the first one's, which it takes once that model is out of memory
remote_url: null
remote_model: null
remote_key_name: null
resume: change_point  # or start, which another tokenizer needs
