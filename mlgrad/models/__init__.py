"""The networks that give alpha, and the weights that ship."""
