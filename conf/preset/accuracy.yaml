# @package _global_
# Each remedy that may win back accuracy, beside the same remedy at alarms by lot.
precisions: [nf4]
data:
  limit: 500
calibration:
  enabled: false
matched: false
rescue:
  resume: start  # A cap has no change point, so only thus do the controls differ in nothing else.
arms:
  paper: {control: paper}
  paper_by_lot: {like: paper}
  mgtb: {control: mgtb}
  mgtb_by_lot: {like: mgtb}
  rescue: {control: rescue}
  rescue_by_lot: {like: rescue}
  rescue_by_cap: {like: rescue, by: length}
  original: {second_model: true}
