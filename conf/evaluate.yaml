defaults:
  - common
  - study
  - suite: lax_liu
  - logger: csv
  - _self_
