# @package _global_
defaults:
  - override /policy: vanilla
