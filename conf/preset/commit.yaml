# @package _global_
# Probes against the other ways to stop thinking. All are decoded in one recorded run.
precisions: [auto]
data:
  limit: 300
calibration:
  enabled: false
  healthy: finished
matched: false
arms:
  probe: {exit: {name: probe}}
  write_up: {exit: {name: probe, ending: write_up}}
  commit: {control: commit}
  deer: {exit: {name: deer}}
  deer_calibrated: {exit: {name: deer, tau: calibrated}}
  dynasor: {exit: {name: dynasor}}
  dynasor_calibrated: {exit: {name: dynasor, tau: calibrated}}
  thinking_budget: {reasoning: {budget: calibrated}}
