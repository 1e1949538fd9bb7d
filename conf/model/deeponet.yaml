_target_: mlgrad.models.deeponet.DeepONet
scale: domain  # or cell: over what each variable's differences are normalised
input_bound: 3.0  # or null
alpha_bound: 0.5  # or null
floor: 1.0e-4  # under the scale, relative to the variable's size
activation: prelu  # prelu, relu or tanh
