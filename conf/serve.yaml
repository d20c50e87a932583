defaults:
  - base/command
  - base/decoding
  - base/monitor
  - base/exit
  - base/calibration
  - model: r1_distill_1_5b
  - sampling: served
  - data: file
  - policy: auto
  - detector: ecusum
  - exit: none
  - score: combined
  - _self_
  - control: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: serve
host: 127.0.0.1
port: 8000   # 0 takes a free one
name: null   # the model's, to clients; by default model.path
allow_no_key: false  # serve other machines without ECUSUM_API_KEY
seed: null   # for a request that has none; by default a new one each time
out: null    # a folder in which to keep the traces
limits:
  body_bytes: 4194304
  n: 128            # choices of one request, over all of its prompts
  max_tokens: null  # by default, all that the context holds
  queue: 2048       # sequences that run or wait
keep_alive_seconds: 10
drain_seconds: 600  # after SIGTERM, for the requests in flight
hydra:
  run:
    dir: .
  sweep:
    dir: .
