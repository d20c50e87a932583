# A whole evaluation, in which a few sequences run far longer than the rest.
defaults: [throughput]
prompts: 32
new_tokens: 1536
temperature: 0.2
ignore_eos: false
contenders: [monitor, undrafted]
