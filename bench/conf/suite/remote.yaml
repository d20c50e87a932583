name: remote
url: null  # of a running vLLM with `model`. Without one, only the client's own rate is timed.
concurrency: 64
free_tokens: 2048  # of each sequence, from the server that costs nothing
new_tokens: 128    # of each sequence, against a plain client
looping:           # the workload on which the guard is timed against vanilla
  prompts: 32
  new_tokens: 1536
  temperature: 0.2
  repeats: 2
repeats: 5
