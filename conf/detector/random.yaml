_target_: ecusum_fast.monitor.detectors.Random
like: null     # the run whose alarms it matches
lengths: null  # a vanilla run of the same problems, which makes the match closer
lot_seed: 0
