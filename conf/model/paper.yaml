# The DeepONet with the choices that validated best under the paper's recipe.
defaults: [deeponet, _self_]

alpha_bound: ${oc.select:alpha_bounds.${scheme.gradient},0.35}
floor: 0.05
