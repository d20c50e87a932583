# @package _global_
defaults:
  - override /policy: ecusum
  - override /detector: ecusum
