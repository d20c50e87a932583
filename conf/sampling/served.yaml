# A server's defaults, as in vLLM: each is read from the model's generation_config.json, unless it
# is set. Where that file is silent or missing, the temperature is 1 and nothing is cut.
temperature: served
top_k: served
top_p: served
min_p: served
repetition_penalty: served
max_new_tokens: served
