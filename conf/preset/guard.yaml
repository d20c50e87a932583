# @package _global_
# Guard against the paper's controller at its published values, and against simple remedies.
# A low temperature makes small models loop.
precisions: [nf4]
data:
  offset: 300
  limit: 300
sampling:
  temperature: 0.2
calibration:
  enabled: false
  items: 100
  offset: 200
  healthy: finished
matched: false
arms:
  paper: {control: paper}
  guard: {control: guard}
  length_cap: {policy: {name: guard, rewind: fixed}, detector: {name: length}, calibrated: true}
  presence: {policy: {name: vanilla}, sampling: {presence_penalty: 1.5}}
  repetition: {policy: {name: vanilla}, sampling: {repetition_penalty: 1.1}}
  frequency: {policy: {name: vanilla}, sampling: {frequency_penalty: 0.3}}
  thinking_budget: {reasoning: {budget: calibrated}}
