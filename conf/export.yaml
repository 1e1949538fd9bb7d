defaults:
  - common
  - _self_

weights: default
