name: wandb
project: mlgrad
entity: null
group: null  # null groups the jobs of a sweep under the name of its folder
mode: null  # online, offline or disabled; null takes W&B's own setting
id: null  # null starts a new run, or continues that of a resumed training
run_name: null  # null lets W&B make one up
tags: []
notes: null
