defaults:
  - base/command
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: report
runs: ???  # runs, sweeps or studies
names: null  # what the runs are called, in the order of the table
calibration: null
max_traces: 120
