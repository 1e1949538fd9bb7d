defaults: [adam, _self_]

name: soap
