defaults:
  - common
  - domain
  - case: null  # with no case: the file's own groups, or else the periodic unit square
  - _self_
