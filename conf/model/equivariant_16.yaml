defaults: [equivariant, _self_]

width: 16
