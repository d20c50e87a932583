# Vanilla, in which the monitor only records. Naming a detector, a calibration, or any key of a
# policy or a detector makes it policy=ecusum, with these values.
defaults:
  - /base/ending
  - _self_

_target_: auto
marker: Wait, let me re-check the previous step.
