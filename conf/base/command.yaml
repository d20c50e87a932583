# @package _global_
# What every command shares. Hydra itself writes nothing into a run's folder.
out: runs/${command}-${now:%Y%m%d-%H%M%S}-${oc.env:ECUSUM_LAUNCH,0}

hydra:
  output_subdir: null
  job:
    name: ${command}
    chdir: false
  run:
    dir: ${out}
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  help:
    template: |
      usage: ecusum-fast ${command} [key=value ...] [-m] [--config-dir DIR]

      Any setting below can be changed, as in out=DIR. With -m, key=a,b,c runs one job for each
      value, in its own folder below out. --config-dir adds your own groups.

      $CONFIG
      Groups, chosen as in policy=block:

      $APP_CONFIG_GROUPS
