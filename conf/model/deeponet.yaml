_target_: mlgrad.models.deeponet.DeepONet
