# No callbacks of your own. Every run keeps its best weights and last.ckpt without them.
{}
