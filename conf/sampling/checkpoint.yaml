# Each is read from the model's generation_config.json, unless it is set.
temperature: checkpoint
top_k: checkpoint
top_p: checkpoint
min_p: checkpoint
presence_penalty: checkpoint
frequency_penalty: checkpoint
repetition_penalty: checkpoint
max_new_tokens: checkpoint
stop: checkpoint
